PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := python -m pytest -q -n 2 --dist worksteal
DEVICE ?= cuda
OLDEST := torch==2.6.0 torchvision==0.21.0

.PHONY: demo site test test-quick test-device test-long test-oldest lint gpu

demo: $(VENV)/demo.installed
	$(BIN)/python examples/digits.py
	$(BIN)/python examples/pinn_forward.py

site: $(VENV)/docs.installed
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/site

test-quick test-device test-long test-oldest: export OMP_NUM_THREADS := 1

test: $(VENV)/dev.installed
	$(MAKE) --jobs 2 --output-sync --no-print-directory test-quick lint test-device

test-quick: $(VENV)/dev.installed
	$(BIN)/$(PYTEST) -m "not long"

test-device: $(VENV)/dev.installed
	$(BIN)/python -m pytest -q -m "not long" tests/device

test-long: $(VENV)/dev.installed
	$(BIN)/$(PYTEST) -m long
	$(BIN)/$(PYTEST) -m long tests/device

test-oldest: $(VENV)-oldest/installed
	$(VENV)-oldest/bin/$(PYTEST)

gpu: $(VENV)/dev.installed $(VENV)/benchmarks.installed
	$(BIN)/python -m pytest -q tests/device --device $(DEVICE)
	$(BIN)/python -m benchmarks.headlines --device $(DEVICE) $(OPTIONS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)-oldest/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet $(OLDEST) --editable ".[dev]"
	touch $@

$(VENV)/%.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
