PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt

# Tests compile only the modules that they import, and must keep them for their many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test quick lint bench docs site

install: $(VENV)/installed

demo: $(VENV)/installed
	$(BIN)/wiremill demo

# Three on two cores, as the tests of services mostly wait.
test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

quick: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: site
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pre-commit validate-config .pre-commit-config.yaml
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.segmentation

docs: $(VENV)/installed
	$(BIN)/python docs/make_reference.py > docs/reference/spec.md

site: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("wiremill needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg constraints.txt wiremill/release.py | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/installed-%: setup.cfg constraints.txt wiremill/release.py | $(BIN)/python
	$(PIP) --no-compile --editable '.[$*]'
	touch $(VENV)/installed $@
