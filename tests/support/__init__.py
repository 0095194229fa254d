"""Helpers that the tests share."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
TRACES = Path(os.environ.get("AOI_GYM_TRACES", ROOT.parent / "shared" / "traces"))


def start_python(*arguments, cwd=None, **variables):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": path} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=env, **pipes)


def run_python(*arguments, cwd=None, **variables):
    process = start_python(*arguments, cwd=cwd, **variables)
    out, err = process.communicate(timeout=400)
    assert process.returncode == 0, err
    return out


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found
