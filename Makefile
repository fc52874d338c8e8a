# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Tests run side by side, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto

.PHONY: demo test test-integration lint format benchmark

demo: .venv/.core
	$(BIN)/python evaluate.py --out results

test: .venv/.dev
	$(PYTEST)

# Needs Chromium and its driver on the PATH.
test-integration: .venv/.integration .venv-rllib/.ready
	$(PYTEST) -m integration

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.:agents $(BIN)/lint-imports --no-cache

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

benchmark: .venv/.core
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl,cluster,dev]"
	touch $@ .venv/.core

.venv/.integration: .venv/.dev
	$(INSTALL) --editable ".[integration]"
	touch $@

# RLlib pins an older Gymnasium, so it has an environment of its own.
.venv-rllib/.ready: pyproject.toml tests/integration/rllib-requirements.txt
	$(PYTHON) -m venv .venv-rllib
	.venv-rllib/bin/python -m pip install --quiet \
		--requirement tests/integration/rllib-requirements.txt --editable .
	touch $@
