PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint slow lowest notebooks docs bench

demo: $(VENV)/.ready
	$(BIN)/statespace demo --out demo

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

slow: $(VENV)/.ready
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lowest: $(VENV)-lowest/.ready
	$(VENV)-lowest/bin/pytest -n 2 --dist loadfile

notebooks: $(VENV)/.ready
	$(BIN)/pytest -n 2 -m slow tests/test_docs.py -k notebook

docs: $(VENV)/.ready
	$(BIN)/python -m docs.generate
	$(BIN)/python -m docs.picture
	$(BIN)/python -m mkdocs build

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench $(VENV)-particles/.ready $(VENV)-pymc/.ready $(VENV)-statsforecast/.ready
	$(BIN)/python -m benchmarks --write $(foreach peer,particles pymc statsforecast,--$(peer)-python $(VENV)-$(peer)/bin/python)

$(VENV)/.ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	@touch $@

$(VENV)/.bench: $(VENV)/.ready
	$(BIN)/pip install --quiet --editable ".[bench]"
	@touch $@

$(VENV)-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(PYTHON) tests/lowest.py > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable ".[dev]"
	@touch $@

# The particles package needs an older NumPy than JAX does.
$(VENV)-particles/.ready:
	$(PYTHON) -m venv $(VENV)-particles
	$(VENV)-particles/bin/pip install --quiet particles
	@touch $@

$(VENV)-pymc/.ready:
	$(PYTHON) -m venv $(VENV)-pymc
	$(VENV)-pymc/bin/pip install --quiet pymc-extras nutpie
	@touch $@

# statsforecast would hold pandas back at version 2.
$(VENV)-statsforecast/.ready:
	$(PYTHON) -m venv $(VENV)-statsforecast
	$(VENV)-statsforecast/bin/pip install --quiet statsforecast
	@touch $@
