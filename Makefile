# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
ALSO ?= # further requirements, such as jax==0.10
BIN = $(VENV)/bin

.PHONY: demo test test-wide test-slow lint docs bench bench-more gpu-check paper
.PRECIOUS: $(VENV)/.has-%

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable . $(ALSO)
	touch $@

$(VENV)/.has-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(ALSO)
	touch $@

demo: $(VENV)/.installed
	$(BIN)/ddtea demo -o demo --overwrite

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-wide: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m wide

test-slow: $(VENV)/.has-test $(VENV)/.has-vacask
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/python scripts/write_reference.py
	$(BIN)/mkdocs build

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --json $(or $(JSON),bench.json)

bench-more: $(VENV)/.has-bench $(VENV)/.has-peers
	$(BIN)/python -m benchmarks integrals derive_junction growth network_growth gradients startup memory library \
		solvers design_gradient wall_models

# It needs no GPU, but installs 4.5 GB of CUDA's libraries.
gpu-check: $(VENV)/.has-cuda13
	JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks.gpu_check

paper: $(VENV)/.installed
	$(BIN)/python scripts/reproduce_paper.py
