PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled as they are first imported, which is far quicker than all at once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lowest lint package paper

run: $(VENV)/installed
	$(BIN)/python -m pipelines.cluster configs/rna.yaml $(ARGS)

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lowest:
	$(PYTHON) -m venv $(VENV)/lowest
	$(PYTHON) .ci/lowest.py > $(VENV)/lowest/constraints.txt
	$(MAKE) test VENV=$(VENV)/lowest PINS='-c $(VENV)/lowest/constraints.txt'

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

package: $(VENV)/installed-dev
	$(BIN)/python .ci/check_wheel.py

paper: $(VENV)/installed
	$(BIN)/python -m pipelines.experiment configs/paper/*.yaml $(ARGS)

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/installed-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $(PINS) -e '.[$*]'
	touch $@
