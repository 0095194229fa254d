import csv
import json
import math
import re
import shutil
from pathlib import Path

import pytest
from support import FIXTURES, start_python, wait_for

import agents
from aoi_lab.studies.summary import estimate

STUDY = """
policies = ["optimal", "always_switch", "=<b>mine", "a2c"]
seeds = [0, 1]
steps = 20_000

[[links]]
p = [0.3, 1.0]
sizes = [2, 12]

[agents."=<b>mine"]
algo = "tabular"
"""
POLICIES = """
import os, pathlib, signal

def fine(age, left, size, new):
    return left == 0

def faulty(age, left, size, new):
    raise RuntimeError("my fault")

def fatal(age, left, size, new):
    marker = pathlib.Path({marker!r})
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return left == 0
"""


def rows(folder, name="results.csv"):
    with Path(folder, name).open() as file:
        return [{k: v for k, v in row.items() if k != "seconds"} for row in csv.DictReader(file)]


@pytest.fixture
def policies(cli, tmp_path):
    Path("mine.py").write_text(POLICIES.format(marker=str(tmp_path / "marker")))


@pytest.fixture
def scheduler(tmp_path_factory):
    """A real scheduler and two workers, on 127.0.0.1 and in a folder of their own."""
    from distributed import Client

    folder = tmp_path_factory.mktemp("cluster")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"DASK_LOGGING__DISTRIBUTED": "error"}
    processes = [
        start_python(
            "-m",
            "dask",
            "scheduler",
            *local,
            "--port",
            0,
            "--scheduler-file",
            "s.json",
            cwd=folder,
            **quiet,
        )
    ]
    try:
        wait_for(
            lambda: (folder / "s.json").exists() and (folder / "s.json").read_text().endswith("}")
        )
        address = json.loads((folder / "s.json").read_text())["address"]
        worker = ["-m", "dask", "worker", address, *local, "--nthreads", 1, "--no-nanny"]
        processes += [start_python(*worker, cwd=folder, **quiet) for _ in range(2)]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=100)
        yield address
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_a_study_locally_again_and_on_dask(cli, policies, scheduler):
    Path("study.toml").write_text(STUDY)
    assert cli.json("sweep study.toml --out local")["computed"] == 12
    first = rows("local")
    assert float(first[0]["average_age"]) == pytest.approx(7.2948698799876714)
    assert (first[7]["average_age"], first[2]["policy"]) == ("inf", "'=<b>mine")
    assert agents.load(next(Path("local/runs").glob("*a2c-seed1"))).config.seed == 1

    page = Path("local/report.html").read_text()
    assert "<b>mine" not in page and "&lt;b&gt;mine" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}

    Path("local/cells/00002.json").unlink()
    assert cli.json("sweep study.toml --out local")["computed"] == 1
    assert (
        cli.json(f"sweep local/study.json --out remote --scheduler {scheduler}")["computed"] == 12
    )
    assert rows("local") == first == rows("remote")
    assert rows("local", "summary.csv") == rows("remote", "summary.csv")
    assert "different study" in cli.error("sweep --p 0.5 --out local")

    line = f"sweep --policies mine.py:fatal mine.py:faulty optimal --out k --scheduler {scheduler}"
    faulty, died = cli.json(line, status=1)["failures"]
    assert "my fault" in faulty and "died" in died
    assert [row["status"] for row in rows("k")] == ["ok", "failed", "ok"]


def test_a_killed_worker_and_a_failing_cell_lose_nothing_else(cli, policies):
    line = "sweep --policies optimal mine.py:fatal mine.py:faulty mine.py:fine --workers 1 --out s"
    killed, faulty = cli.json(line, status=1)["failures"]
    assert "killed" in killed and "my fault" in faulty
    assert [row["status"] for row in rows("s")] == ["ok", "failed", "failed", "ok"]
    assert "my fault" in Path("s/report.html").read_text()
    assert cli.json(line, status=1)["computed"] == 1


def test_flags_make_a_grid(cli):
    cli("sweep --p 0.1..0.3:3 --sizes 10 5,8 --loss 0 0.2 --policies optimal --out s")
    assert len({row["link"] for row in rows("s")}) == 12
    assert {row["p"] for row in rows("s")} == {"0.1", "0.2", "0.3"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("seed = [1]", "did you mean 'seeds'"),
        ("policies = ['pop']", "did you mean 'ppo'"),
        ("[[links]]\nsize = 3", "did you mean 'sizes'"),
        ("[[links]]\np = [0.1, 7]", "got 7"),
        ("[agents.a]\nalgo = 'dqm'", "did you mean 'dqn'"),
        ("[agents.ppo]\nstep = 5", "did you mean 'steps'"),
        ("[agents.ppo.hyperparameters]\ngama = 1", "did you mean 'gamma'"),
        ("seeds = [1, 1]", "repeat"),
        ("seeds = 5", "got 5"),
        ("links = 5", "got 5"),
        ("p = [", "not valid TOML"),
        ("[[links]]\np = '0.1..0.2:999999999999'", "limit"),
    ],
)
def test_a_mistake_in_the_toml_is_named(cli, text, said):
    Path("study.toml").write_text(text)
    assert said in cli.error("sweep study.toml --out s")
    assert not Path("s").exists()


def test_format_version_1_opens(cli):
    shutil.copytree(FIXTURES / "study-v1", "s")
    assert cli.json("sweep s/study.json --out s")["computed"] == 0
    assert float(rows("s")[0]["average_age"]) == pytest.approx(7.2948698799876714)


def test_estimates():
    found = estimate([1, 2, 3, 4, 5, 6, 10, 1000])
    assert (found.median, found.iqm) == (4.5, 4.5)
    assert 1 <= found.median_low < 4.5 < found.median_high <= 10
    stalled = estimate([1, 2, 3, math.inf, math.inf])
    assert (stalled.median, stalled.median_high, stalled.iqm) == (3, math.inf, math.inf)
    assert estimate([2.0]).median_low is None
