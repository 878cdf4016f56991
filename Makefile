PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --quiet --disable-pip-version-check $(PIP_FLAGS) --editable
PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
# Answers against the oracles, the released surface and files, and the parts that all else rests on.
QUICK = tests/test_surface.py tests/test_stored_files.py tests/test_extending.py tests/test_build.py \
	tests/model tests/policy tests/results tests/tree tests/relaxation tests/knapsack tests/execution \
	tests/search tests/solving/test_guarantees.py tests/solving/test_tolerances.py \
	tests/solving/test_distrust.py -k "not campaign and not large_optima"

.PHONY: demo kernels quick test coverage lint installs lowest pulp-solvers campaign benchmarks docs

demo: $(VENV)/core
	@$(BIN)/cpomdp-ilp solve examples/rover.toml

kernels: $(VENV)/dev
	$(BIN)/python -c "import cpomdp_ilp; cpomdp_ilp.warm_up()"

quick: kernels
	$(PYTEST) $(QUICK)

test: kernels
	$(PYTEST)

coverage: kernels
	$(PYTEST) --cov --cov-report=term-missing:skip-covered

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
	$(BIN)/python -m tests.controller_campaign
	$(BIN)/python -m tests.step_campaign
	$(BIN)/python -m tests.endless_campaign
	$(BIN)/python -m tests.large_campaign
	$(BIN)/python -m tests.scenario_campaign

benchmarks: $(VENV)/dev
	$(BIN)/python -m benchmarks --write

# Writes site/. mkdocstrings needs ruff on the path to lay out signatures.
docs: $(VENV)/dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	@$(INSTALL) .
	@touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	@$(INSTALL) ".[dev]"
	@touch $@ $(VENV)/core
