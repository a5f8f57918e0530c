PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test quick lint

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/.app
