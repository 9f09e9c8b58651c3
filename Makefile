PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --dist loadgroup --no-loadscope-reorder

# Without compiled modules, each process would compile every import again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-fast chaos simulate bench lint format pins kafka tools

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -m ops.local.install dev
	@touch $@ .venv/runnable

.venv/runnable: pyproject.toml constraints.txt
	@$(PYTHON) -m ops.local.install runtime
	@touch $@

kafka:
	@$(PYTHON) -m ops.local.kafka_download

tools:
	@$(PYTHON) -m tests.support.tools

demo:
	@$(MAKE) --silent --jobs .venv/runnable kafka
	@$(BIN)/paystream demo

test:
	@$(MAKE) --silent --jobs install kafka tools
	$(PYTEST) --numprocesses 3

# Those that need no server.
test-fast: install
	$(PYTEST) --numprocesses 2 tests/rules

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
