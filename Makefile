PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint check-install test-oldest bench bench-rl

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
	$(BIN)/python benchmarks/commands.py

# Long. Run it again to continue where it stopped.
bench-rl: .venv/.runtime
	$(BIN)/aoi-gym sweep benchmarks/rl.toml --out results/rl
	$(BIN)/aoi-gym sweep benchmarks/rl_untuned.toml --out results/rl-untuned
	$(BIN)/aoi-gym sweep benchmarks/rl_senders.toml --out results/rl-senders
	$(BIN)/aoi-gym sweep benchmarks/rl_costs.toml --out results/rl-costs
	$(BIN)/python benchmarks/rl_tables.py results/rl results/rl-untuned results/rl-senders results/rl-costs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/.runtime
