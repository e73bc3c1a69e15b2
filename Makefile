PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
LOCKED := --quiet --no-deps -r requirements.lock --editable .

# Without bytecode files, every process that the tests start would compile its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint validate bench lock

install: $(INSTALLED)

# uv is several times quicker, but does not read pip's settings. Where only those reach an index, pip does the work.
$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "prop-trial needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint requirements.lock uv
	$(BIN)/uv pip install --python $(BIN)/python $(LOCKED) || $(BIN)/pip install $(LOCKED)
	@touch $@

demo: install
	$(BIN)/prop demo

# Left to itself, xdist starts the files with the fewest tests last, and those are the slowest.
test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY names one study or benchmark, such as `make validate ONLY=paper`.
validate: install
	$(BIN)/python -m benchmarks validation $(ONLY)

bench: install
	$(BIN)/python -m benchmarks speed $(ONLY)

lock: install
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-annotate --no-header --quiet -o requirements.lock
