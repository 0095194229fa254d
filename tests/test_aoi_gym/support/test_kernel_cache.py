import shutil

import pytest
from support import ROOT, run_python

AGE_AFTER_A_SLOT = """
import logging, sys, aoi_gym
logging.getLogger("aoi_gym").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("aoi_gym").setLevel("INFO")
envs = aoi_gym.PreemptionVectorEnv(1, sizes=10)
envs.reset(seed=0)
print(envs.step([0])[4]["age"][0])
"""


@pytest.fixture
def install(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "aoi_gym", tmp_path / "aoi_gym", ignore=ignore)


@pytest.mark.slow
def test_the_cache_is_used_heals_and_follows_a_change_to_another_file(install):
    def run():
        *notes, age = run_python("-c", AGE_AFTER_A_SLOT, cwd=install.parent).splitlines()
        return int(age), bool(notes)

    assert [run(), run()] == [(11, True), (11, False)]

    files = sorted(install.rglob("*.nbc"))
    for number, file in enumerate(files):
        content = file.read_bytes()
        file.write_bytes([b"", content[:-50] + bytes(50), content[:99]][number % 3])
    assert [run(), run()] == [(11, True), (11, False)]

    transition = install / "transition.py"
    transition.write_text(transition.read_text().replace("age + 1", "age + 100"))
    assert run() == (110, True)
    assert len(list(install.rglob("*.nbc"))) == len(files)


@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.ccallback; del caching.FunctionCache",
        "caching.Cache.__init__ = lambda self, function: None",
        "caching.Cache._index_key = None",
    ],
)
@pytest.mark.slow
def test_if_numbas_private_names_change_it_compiles_every_time(install, change):
    """The test above then fails, which is how such a change is noticed."""
    code = f"from numba.core import caching\n{change}\n{AGE_AFTER_A_SLOT}"
    *notes, age = run_python("-c", code, cwd=install.parent).splitlines()
    assert age == "11"
    assert notes
    assert list(install.rglob("*.nbc")) == []
