# Each target builds the environment that it needs in .venv. Pass options with ARGS="...".
PYTHON ?= python3
VENV ?= .venv
# Development runs on one known torch. The package itself accepts a range.
TORCH ?= torch==2.13.0
# The version of every package that these targets install. `make lock` renews the file.
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)
LOWEST ?= .venv-lowest
LOWEST_PYTHON ?= python3.10

.PHONY: demo docs test test-stacks test-lowest lock format reproduce reliability faults verdicts failures generators photographs recordings bench

demo: $(VENV)/.example
	$(BIN)/python -m examples.timegan_ecg configs/quick.yaml $(ARGS)

# Builds the manual into site/. A broken link fails the build. ruff must be on the PATH, to wrap the signatures.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build $(ARGS)

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --ignore tests/stacks -m "not slow" $(ARGS)

test-stacks: $(VENV)/.dev-stacks
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

# It has an environment of its own, since the lowest torch has no CPU-only build on PyPI and takes several gigabytes.
test-lowest: $(LOWEST)/.dev
	$(LOWEST)/bin/pytest -q -n 2 --dist loadfile --ignore tests/stacks $(ARGS)

# Resolves the newest versions that pyproject.toml allows, for every system and every supported Python.
lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade uv
	echo "$(TORCH)" | $(BIN)/uv pip compile - pyproject.toml benchmarks/requirements.txt --all-extras --upgrade \
		--universal --python-version 3.10 --system-certs --no-annotate --quiet \
		--custom-compile-command "make lock" --output-file constraints.txt

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

reproduce: $(VENV)/.example
	$(BIN)/python -m validation.paper

reliability: $(VENV)/.example
	$(BIN)/python -m validation.false_stops
	$(BIN)/python -m validation.groups
	$(BIN)/python -m validation.thorough_axes
	$(BIN)/python -m validation.dependent_rows
	$(BIN)/python -m validation.floors $(ARGS)

faults: $(VENV)/.dev
	$(BIN)/python -m validation.faults $(ARGS)
	$(BIN)/python -m validation.sight $(ARGS)
	$(BIN)/python -m validation.constraints

verdicts: $(VENV)/.dev
	$(BIN)/python -m validation.power
	$(BIN)/python -m validation.verdicts $(ARGS)
	$(BIN)/python -m validation.ties $(ARGS)

# SCRIPTS is a clone of github.com/eriklindernoren/PyTorch-GAN, three of whose scripts are trained.
failures: $(VENV)/.dev
	$(BIN)/python -m validation.collapses $(ARGS)
	$(BIN)/python -m validation.overfitting $(ARGS)
	$(BIN)/python -m validation.stories --scripts $(or $(SCRIPTS),../PyTorch-GAN) $(ARGS)

generators: $(VENV)/.dev
	$(BIN)/python -m validation.generators $(ARGS)
	$(BIN)/python -m validation.precision $(ARGS)

photographs: $(VENV)/.dev
	$(BIN)/python -m validation.photographs $(ARGS)

recordings: $(VENV)/.dev
	$(BIN)/python -m validation.recordings
	$(BIN)/python -m validation.ecg_recordings $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.example $(VENV)/.docs $(VENV)/.dev $(VENV)/.dev-stacks: $(VENV)/.%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) "$(TORCH)" --editable ".[$*]"
	touch $@

# Each "name>=version" in pyproject.toml becomes "name==version". setuptools is left out, as it only builds.
$(LOWEST)/.dev: pyproject.toml
	$(LOWEST_PYTHON) -m venv $(LOWEST)
	grep -oE '"[][a-z-]+>=[0-9.]+"' $< | grep -v setuptools | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --upgrade pip
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	touch $@

$(VENV)/.bench: benchmarks/requirements.txt $(VENV)/.dev
	$(INSTALL) "$(TORCH)" --requirement $<
	touch $@
