"""A study's cells with no worker process, which takes seconds to start."""

import pickle

from aoi_gym import __version__
from aoi_lab.studies.worker import run_cell


def run_in_this_process(monkeypatch):
    def sent(value):
        return pickle.loads(pickle.dumps(value))

    def run_locally(cells, workers):
        return (sent(run_cell(sent(cell), __version__)) for cell in cells)

    monkeypatch.setattr("aoi_lab.studies.sweep.run_locally", run_locally)
