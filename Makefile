PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Installing compiles the CPU kernels, so a change to them installs again.
SETUP := pyproject.toml setup.py $(wildcard torchdecopt/kernels/*.[ch])

.PHONY: run test quick lint docs tutorial

run: $(VENV)/.app
	$(BIN)/torchdecopt $(ARGS)

# Three processes keep two cores busy, since the tests of faults mostly wait.
test: $(VENV)/.test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

quick: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow' $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every warning is an error, a broken link or anchor included. Starting afresh lets none hide in a cached page.
docs: $(VENV)/.docs
	rm -rf site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs site
	@echo "the manual is in site/index.html"

tutorial: $(VENV)/.app
	$(BIN)/python tests/follow_tutorial.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: $(SETUP) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: $(SETUP) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.app $(VENV)/.docs

$(VENV)/.docs: $(SETUP) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.app
