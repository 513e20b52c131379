PYTHON ?= python3
BIN = .venv/bin
READY = .venv/.ready

.PHONY: demo test benchmark clean

demo: $(READY)
	$(BIN)/python examples/spacecraft.py
	$(BIN)/python examples/arbitrage.py

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/pytest -q -n auto --maxprocesses 4

# DATA is a folder of public data (docs/performance.md); without one, its tables are left out.
benchmark: $(READY)
	$(BIN)/python examples/benchmarks/run.py $(DATA)

$(READY): setup.cfg .constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint .constraints.txt --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis
