# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
# Most installed modules are never imported, so compiling them all only slows the install.
PIP := -m pip install --quiet --no-compile
# Those that are imported must be cached, or each process that a test starts compiles them again.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python $(PIP) --constraint constraints.txt
# Tests run side by side, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal
PREBID := tests/integration/prebid
LOWEST_TESTS := tests/reading/test_log_forms.py tests/reading/test_writing_logs.py \
	tests/cli/test_safe_outputs.py tests/parallel/test_workers.py \
	tests/test_vector.py::test_it_equals_gymnasiums_own_vector_environment

.PHONY: demo demo-fit train docs test test-lowest test-integration test-runtimes lint format benchmark

demo: .venv/.core
	$(BIN)/python evaluate.py --out results

demo-fit: .venv/.core
	$(BIN)/callout demo --out results/demo

train: .venv/.rl
	$(BIN)/python train.py

docs: .venv/.docs
	$(BIN)/mkdocs build --quiet

# On a new install every worker would compile the same engine and the same libraries, so one core
# does each first.
test: .venv/.dev
	$(BIN)/python tests/warm_up.py libraries & $(BIN)/python tests/warm_up.py engine; wait
	$(PYTEST)

# The oldest dependencies that pyproject.toml allows, on the quick tests that lean on them most.
# Compiling takes most of the time, so they run in one process.
test-lowest: .venv-lowest/.ready
	OMP_NUM_THREADS=1 .venv-lowest/bin/python -m pytest $(LOWEST_TESTS)

# Needs Chromium, its driver, Node.js and npm on the PATH. Many of these tests wait for a program.
test-integration: .venv/.integration .venv-rllib/.ready $(PREBID)/node_modules/.ready
	$(PYTEST) -m integration --numprocesses 3

# Needs Go 1.19 and a JDK 17, or later ones, and a C compiler for Go's race detector.
test-runtimes: .venv/.dev
	cd agents/runtimes/go && test -z "$$(gofmt -l .)" && go vet ./... && go test . && go test -race .
	cd agents/runtimes/java && javac -Xlint -Werror -d out $$(find src -name '*.java') && java -cp out Checks
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m runtimes tests/runtimes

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

.venv/.rl: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl]"
	touch $@ .venv/.core

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[rl,cluster,dev]"
	touch $@ .venv/.core .venv/.rl

.venv/.docs: .venv/.dev
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv/.integration: .venv/.dev
	$(INSTALL) --editable ".[integration]"
	touch $@

.venv-lowest/.ready: pyproject.toml .ci/lower_bounds.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lower_bounds.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python $(PIP) --requirement .venv-lowest/pins.txt pytest
	touch $@

# RLlib pins an older Gymnasium, so it has an environment of its own.
.venv-rllib/.ready: pyproject.toml tests/integration/rllib-requirements.txt
	$(PYTHON) -m venv .venv-rllib
	.venv-rllib/bin/python $(PIP) --requirement tests/integration/rllib-requirements.txt --editable .
	touch $@

$(PREBID)/node_modules/.ready: $(PREBID)/package-lock.json
	cd $(PREBID) && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
	touch $@
