PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
BUILD = pyproject.toml constraints.txt $(wildcard fetpf_jax/transport/exact/native/*)
PYTEST = JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(VENV)/bin/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow test-all test-gpu lint docs notebooks wheel

run: $(VENV)/.package
	$(VENV)/bin/fetpf run $(ARGS)

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

test-all: test test-slow

test-gpu: $(VENV)/.gpu
	$(VENV)/bin/pytest --quiet --gpu tests/gpu $(ARGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/pyright --pythonpath $(VENV)/bin/python

docs: $(VENV)/.docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	@echo "Open site/index.html"

notebooks: $(VENV)/.test
	$(VENV)/bin/python notebooks/store.py notebooks/*.ipynb

wheel: | $(VENV)/bin/python
	$(VENV)/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist .

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable .
	touch $@

$(VENV)/.test: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable '.[test,test-libraries]'
	$(PIP) --no-deps pydartdiags # It would hold pandas back.
	touch $@ $(VENV)/.package

$(VENV)/.gpu: $(BUILD) | $(VENV)/bin/python
	@command -v nvidia-smi >/dev/null || { echo "This needs an NVIDIA GPU, and there is no nvidia-smi."; exit 1; }
	$(PIP) 'jax[cuda13]' # It brings an nvcc, which must be there before the package is built.
	$(PIP) --editable '.[cuda]' pytest hypothesis
	touch $@ $(VENV)/.package

$(VENV)/.docs: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable '.[docs]'
	touch $@ $(VENV)/.package

$(VENV)/.lint: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable '.[test,test-libraries,lint]'
	$(PIP) --no-deps pydartdiags
	touch $@ $(VENV)/.test $(VENV)/.package
