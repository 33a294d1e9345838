# `make demo` and `make test` need only Python 3.11 or later: each sets up .venv first.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = $(VENV)/Scripts
else
PYTHON ?= python3
BIN = $(VENV)/bin
endif
VENV ?= .venv
PY = "$(BIN)/python"

.PHONY: demo test lint

demo: $(VENV)/installed
	$(PY) -c "import os; os.makedirs('demo', exist_ok=True)"
	$(PY) -m epiplan plan flatten --out demo/flatten.png --out demo/flatten.html

test: $(VENV)/installed-dev
	$(PY) -m pytest -n auto

lint: $(VENV)/installed-dev
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	"$(BIN)/lint-imports"

$(VENV)/installed: pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'epiplan needs Python 3.11 or later: make PYTHON=python3.11')"
	$(PYTHON) -m venv "$(VENV)"
	$(PY) -m pip install --quiet --editable ".[web]"
	$(PY) -c "open('$@', 'w').close()"

$(VENV)/installed-dev: $(VENV)/installed
	$(PY) -m pip install --quiet --editable ".[dev]"
	$(PY) -c "open('$@', 'w').close()"
