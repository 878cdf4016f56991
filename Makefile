PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --quiet --disable-pip-version-check $(PIP_FLAGS) --editable

.PHONY: demo kernels test lint installs lowest pulp-solvers campaign benchmarks reference

demo: $(VENV)/core
	@$(BIN)/cpomdp-ilp solve examples/rover.toml

kernels: $(VENV)/dev
	$(BIN)/python -c "import cpomdp_ilp; cpomdp_ilp.warm_up()"

test: kernels
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# Any of: wheel sdist git all
installs: $(VENV)/dev
	$(BIN)/python -m tests.installs $(KINDS)

lowest: $(VENV)/dev
	$(BIN)/python -m tests.installs lowest

# Needs glpsol on the path, and Python 3.12 or later, which PYTHON_NEW may name.
pulp-solvers: $(VENV)/dev
	$(BIN)/python -m tests.installs pulp3 pulp4

campaign: $(VENV)/dev
	$(BIN)/python -m tests.campaign
	$(BIN)/python -m tests.guarantee_campaign
	$(BIN)/python -m tests.long_campaign
	$(BIN)/python -m tests.rounding_campaign

benchmarks: $(VENV)/dev
	$(BIN)/python -m benchmarks --write

reference: $(VENV)/core
	$(BIN)/python docs/make_reference.py

$(BIN)/python:
	@$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	@$(INSTALL) .
	@touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	@$(INSTALL) ".[dev]"
	@touch $@ $(VENV)/core
