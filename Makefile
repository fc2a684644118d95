# Short cuts for do.py, as in: make test ARGS='-k lloyd'
PYTHON ?= python3

.PHONY: run test lowest lint package paper install

run test lowest lint package paper install:
	$(PYTHON) do.py $@ $(ARGS)
