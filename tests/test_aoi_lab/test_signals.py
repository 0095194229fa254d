import signal
from pathlib import Path

import pytest
from support import start_python, wait_for

ENDLESS_POLICY = """
from pathlib import Path
from aoi_gym.support.compiled import in_place

@in_place
def spin(rounds):
    value = 0.5
    for _ in range(rounds):
        value = 3.9 * value * (1 - value)
    return value

def policy(age, remaining, size, arrival):
    spin(1)
    Path("spinning").touch()
    return spin(10**15)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_signal_ends_a_command_within_a_kernel(number, tmp_path):
    (tmp_path / "mine.py").write_text(ENDLESS_POLICY)
    process = start_python("-m", "aoi_lab", "evaluate", "--policy", "mine.py:policy", cwd=tmp_path)
    try:
        wait_for(Path(tmp_path / "spinning").exists)
        process.send_signal(number)
        error = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == 128 + number
    assert "interrupted" in error
