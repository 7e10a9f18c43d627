PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt

# Tests compile only the modules that they import, and must keep them for their many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint bench docs

install: $(VENV)/installed

demo: $(VENV)/installed
	$(BIN)/wiremill demo

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.segmentation

docs: $(VENV)/installed
	$(BIN)/python docs/make_reference.py > docs/spec.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("wiremill needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/installed-%: setup.cfg constraints.txt | $(BIN)/python
	$(PIP) --no-compile --editable '.[$*]'
	touch $(VENV)/installed $@
