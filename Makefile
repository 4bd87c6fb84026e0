PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# The tests start Python a hundred times, and each start would compile its modules anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kernels

demo: $(VENV)/.base
	$(BIN)/ground-refl demo

# The tests of the nodes mostly wait, so three workers suit two cores. Each would otherwise compile the same kernels.
test: $(VENV)/.all
	$(MAKE) --jobs 2 lint kernels
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal

kernels: $(VENV)/.all
	$(BIN)/ground-refl compile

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
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[ros,cluster,test]'
	touch $@
