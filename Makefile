PYTHON ?= python3
BIN = .venv/bin
READY = .venv/.ready

.PHONY: demo test test-oldest docs benchmark clean

demo: $(READY)
	$(BIN)/python examples/train.py
	$(BIN)/python examples/spacecraft.py
	$(BIN)/python examples/arbitrage.py

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --constraint .oldest.txt --editable '.[dev]'
	.venv-oldest/bin/pytest -q -n auto --maxprocesses 4

docs: $(READY)
	$(BIN)/pip install --quiet --constraint .constraints.txt --editable '.[docs]'
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet

# DATA is a folder of public data (docs/performance.md); without one, its tables are left out.
benchmark: $(READY)
	$(BIN)/python examples/benchmarks/run.py $(DATA)

$(READY): setup.cfg .constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint .constraints.txt --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv .venv-oldest site build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis
