PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
BUILD = pyproject.toml constraints.txt $(wildcard fetpf_jax/transport/exact/native/*)

.PHONY: run test lint wheel

run: $(VENV)/.package
	$(VENV)/bin/fetpf run $(ARGS)

test: $(VENV)/.test
	$(VENV)/bin/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/pyright --pythonpath $(VENV)/bin/python

wheel: | $(VENV)/bin/python
	$(VENV)/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist .

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable .
	touch $@

$(VENV)/.test: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable '.[test]'
	touch $@ $(VENV)/.package

$(VENV)/.lint: $(BUILD) | $(VENV)/bin/python
	$(PIP) --editable '.[test,lint]'
	touch $@ $(VENV)/.test $(VENV)/.package
