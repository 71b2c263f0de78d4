# Each target sets up what it needs in .venv, with Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
OPTIMIZER_TESTS := tests/fullbatch tests/minibatch tests/solvers tests/model tests/distributed \
	$(addprefix tests/test_,checkpoint.py constraints.py errors.py format_1.py optimizer.py refit.py usage.py)

.PHONY: demo test test-oldest lint

demo: $(VENV)/.demo
	$(BIN)/af2ba demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-oldest: $(OLDEST)/.ready
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -q -n auto --maxprocesses 4 $(OPTIMIZER_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[demo]"
	touch $@

# BOAT would downgrade NumPy, so it comes without its dependencies, which are all there.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	$(BIN)/python -m pip install -q --no-deps boat-torch==1.1.1
	touch $@

# The oldest torch that pyproject.toml claims, with only what the optimizer's own tests need.
$(OLDEST)/.ready: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install -q "torch==2.9.*" tqdm scikit-learn hypothesis pytest pytest-xdist
	touch $@
