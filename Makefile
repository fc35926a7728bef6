PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint bench reference

demo: $(READY)
	$(BIN)/rvsim replay ieee118

test: $(READY)
	$(BIN)/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One of them: make bench ONLY=plant
bench: $(READY)
	$(BIN)/python -m benchmarks $(ONLY)

# Writes docs/api.md from the docstrings
reference: $(READY)
	$(BIN)/python -m tests.api.reference

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@
