import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from support import run_python
from support.strategies import links

from aoi_gym import Link
from aoi_gym.support.files import to_csv, to_json, write_atomically


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"p": 0}, "0"),
        ({"p": 1.5}, "1.5"),
        ({"p": float("nan")}, "nan"),
        ({"p": "0.1"}, "'0.1'"),
        ({"p": True}, "True"),
        ({"sizes": []}, r"\[\]"),
        ({"sizes": {}}, "{}"),
        ({"sizes": 0}, "0"),
        ({"sizes": [5, -8]}, "-8"),
        ({"sizes": 2.5}, "2.5"),
        ({"sizes": None}, "None"),
        ({"sizes": [[5, 8]]}, r"\[5, 8\]"),
        ({"sizes": {5: 0.3, 8: 0.6}}, "0.9"),
        ({"sizes": {5: -0.5, 8: 1.5}}, "-0.5"),
        ({"sizes": {5: float("nan")}}, "nan"),
        ({"sizes": 10**9}, "1000000000"),
        ({"sizes": "5;8"}, "5;8"),
        ({"sizes": "5:.5,5:.5"}, "twice"),
        ({"gaps": 0}, "0"),
        ({"p": 0.1, "gaps": 4}, "not both"),
        ({"loss": 1}, "1"),
    ],
)
def test_bad_input_is_named(keywords, named):
    with pytest.raises((ValueError, TypeError), match=named):
        Link(**keywords)


def test_equal_links_in_many_spellings():
    spellings = [[8, 5], np.array([5, 8]), {5: 0.5, 8: 0.5, 9: 0}, "5,8", "5:0.5,8:0.5", (5.0, 8.0)]
    assert {Link(np.float64(0.25), sizes) for sizes in spellings} == {Link(np.array(0.25), [5, 8])}
    assert Link(np.float32(0.5), np.int64(3)).sizes == {3: 1.0}
    assert Link(sizes=dict.fromkeys(range(1, 11), 0.1)) == Link(sizes=range(1, 11))
    assert Link(sizes=[5, 5, 5, 8]).sizes == {5: 0.75, 8: 0.25}


@given(links)
def test_a_link_is_frozen_and_survives_storage(link):
    assert Link.from_dict(json.loads(json.dumps(link.to_dict()))) == link
    assert pickle.loads(pickle.dumps(link)) == link == dataclasses.replace(link)
    with pytest.raises(dataclasses.FrozenInstanceError):
        link.loss = 0.5


def test_import_and_stepping_load_no_heavy_library():
    code = (
        "import sys, gymnasium, aoi_gym; env = gymnasium.make('AoIPreempt-v0');"
        "env.reset(); env.step(1);"
        "print([m for m in ('torch', 'numba', 'matplotlib', 'agents') if m in sys.modules])"
    )
    assert run_python("-c", code).strip() == "[]"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = write_atomically(tmp_path / "file", "old")
    with pytest.raises(TypeError):
        write_atomically(path, None)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_json_is_strict_and_csv_is_inert():
    assert json.loads(to_json([np.inf, np.nan, np.arange(2)])) == ["inf", None, [0, 1]]
    assert to_csv(["a", "b"], [["=1+1", -2.5]]) == "a,b\n'=1+1,-2.5\n"
