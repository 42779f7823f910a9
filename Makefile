# Each target creates .venv if there is none, and installs what it needs there.
PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint ttpy benchmarks examples notebooks docs

# Infer the rates of the Eyam plague from an SBML model and a table of counts.
demo: .venv/installed-base
	$(BIN)/cme fit models/eyam.toml --output results/eyam --overwrite

test: .venv/installed-test
	$(PYTEST) -m "not slow"

test-all: .venv/installed-test
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs gfortran and LAPACK; no other target needs a compiler.
ttpy: .venv/installed-base
	.ci/build-ttpy

benchmarks: .venv/installed-base
	$(ONE_THREAD) $(BIN)/python -m benchmarks

# Run every example of the README, the docs and the docstrings, and the notebooks.
examples: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist worksteal .ci/test_examples.py --doctest-modules cmeframework

# Run the notebooks and store their outputs.
notebooks: .venv/installed-dev
	TQDM_DISABLE=1 $(BIN)/jupyter-execute --inplace tutorials/*.ipynb

# Build the manual into build/site. Any broken link or reference is an error.
docs: .venv/installed-dev
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed-base
