PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs check test lint bench check-image check-slurm check-minimum

demo: $(VENV)/installed
	$(BIN)/dslsdp demo

# It also validates the public docstrings with numpydoc. Any warning is an error.
docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs docs/_build

check: lint
	$(BIN)/pytest --numprocesses=auto -m "not slow"

test: lint
	$(BIN)/pytest --numprocesses=auto

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy
	$(BIN)/python -m dslsdp.core.kernels  # compiles once, and not in each test process

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.real

check-image: $(VENV)/installed-test
	$(BIN)/pytest tests/systems/check_image.py

# SLURM will not use IPv4 unless the network has an address besides 127.0.0.1.
check-slurm: $(VENV)/installed-test
	unshare --net sh -c "ip link set lo up && ip address add 127.0.0.2/8 dev lo && \
		$(BIN)/pytest tests/systems/check_slurm.py"

# The quick tests, with every dependency at the lowest version that pyproject.toml allows.
check-minimum:
	$(PYTHON) -m venv $(VENV)-minimum
	$(PYTHON) tests/systems/minimum.py > $(VENV)-minimum/pins.txt
	$(VENV)-minimum/bin/pip install --quiet --constraint $(VENV)-minimum/pins.txt --editable ".[test]"
	NUMBA_CACHE_DIR=$(VENV)-minimum/cache $(VENV)-minimum/bin/pytest --numprocesses=auto -m "not slow" -W ignore

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
