# Each target builds the environment that it needs in .venv. Pass options with ARGS="...".
PYTHON ?= python3
VENV ?= .venv
# Development runs on one known torch. The package itself accepts a range.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test test-stacks format reproduce reliability faults generators bench

demo: $(VENV)/.example
	$(BIN)/python -m examples.timegan_ecg configs/quick.yaml $(ARGS)

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --ignore tests/stacks $(ARGS)

test-stacks: $(VENV)/.dev-stacks
	$(BIN)/pytest -q -n 2 tests/stacks $(ARGS)

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

reproduce: $(VENV)/.example
	$(BIN)/python -m validation.paper

reliability: $(VENV)/.example
	$(BIN)/python -m validation.false_stops
	$(BIN)/python -m validation.groups
	$(BIN)/python -m validation.thorough_axes

faults: $(VENV)/.dev
	$(BIN)/python -m validation.faults $(ARGS)
	$(BIN)/python -m validation.sight $(ARGS)
	$(BIN)/python -m validation.constraints

generators: $(VENV)/.dev
	$(BIN)/python -m validation.generators $(ARGS)
	$(BIN)/python -m validation.precision $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.example $(VENV)/.dev $(VENV)/.dev-stacks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[$*]"
	touch $@

$(VENV)/.bench: benchmarks/requirements.txt $(VENV)/.dev
	$(BIN)/python -m pip install --quiet "$(TORCH)" --requirement $<
	touch $@
