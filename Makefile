PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test chaos simulate bench lint format pins

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Paystream needs Python 3.11 or later: set PYTHON=")'
	@echo "Installing into .venv"
	@test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: install
	@$(BIN)/paystream demo

test: install
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder

# ARGS picks runs or measurements, as in `make chaos ARGS=short`.
chaos: install
	$(BIN)/python -m ops.chaos $(ARGS)

# 100,000 payments, unless ARGS says otherwise, as in `ARGS="--payments 500 --flow vending"`.
simulate: install
	$(BIN)/python -m ops.simulate $(ARGS)

bench: install
	$(BIN)/python -m ops.bench $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy examples/vouchers.py
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# Pins what .venv holds now. Upgrade a package there first.
pins:
	$(BIN)/pip freeze --exclude-editable > constraints.txt
	$(BIN)/python -m tests.support.lean > requirements-lean.txt
