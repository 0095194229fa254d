PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint check-install test-oldest bench bench-rl bench-suite

demo: .venv/.runtime
	$(BIN)/aoi-gym demo

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 -q

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install: .venv/.dev
	.ci/check-install $(BIN)/python

test-oldest: .venv/.dev
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target build/oldest \
		gymnasium==1.2.0 stable-baselines3==2.7.0 sb3-contrib==2.7.0 pandas
	PYTHONPATH=$(CURDIR)/build/oldest $(BIN)/pytest -n auto --maxprocesses 4 -q

bench: .venv/.dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/released.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/costs.py
	$(BIN)/python benchmarks/sources.py
	$(BIN)/python benchmarks/own_models.py
	$(BIN)/python benchmarks/changing_link.py
	$(BIN)/python benchmarks/commands.py

# These two are long. Run one again to continue where it stopped.
STUDIES := rl rl_untuned rl_senders rl_costs rl_sources
bench-rl: .venv/.runtime
	for study in $(STUDIES); do \
		$(BIN)/aoi-gym sweep benchmarks/$$study.toml --out results/$$study || exit; \
	done
	$(BIN)/python benchmarks/rl_tables.py $(STUDIES:%=results/%)
	$(BIN)/aoi-gym sweep benchmarks/rl_models.toml --out results/rl_models

LEARNERS := adaptive afterstate ppo tabular dqn a2c
bench-suite: .venv/.runtime
	$(BIN)/aoi-gym bench $(LEARNERS:%=--learner %) --out results/suite
	cp results/suite/scores.csv aoi_gym/suite/scores.csv
	$(BIN)/python benchmarks/overview.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/.runtime
