PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.base
	$(BIN)/ground-refl demo

test: lint
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.base: setup.py | $(BIN)/python
	@echo "Installing into $(VENV), which takes about a minute"
	@$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.all: setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[ros,cluster,test]'
	touch $@
