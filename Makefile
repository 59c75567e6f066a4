PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Many tests start Python anew, which is slow without cached bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint docs paper studies bench

demo: $(VENV)/.has-test
	$(BIN)/ttdjax compare

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(PYTEST_ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/python -m zensical build --clean --strict

paper: $(VENV)/.has-test
	$(BIN)/python -m experiments.paper

studies: $(VENV)/.has-test
	set -e; for study in gain_against_time delay_range coarse_hardware refiner_quality own_objectives beams wirings peers matrices learned learned_lines both_ends training sub_bands bound polishing; do \
		$(BIN)/python -m experiments.$$study; done

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

# Installs the package with one extra.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
