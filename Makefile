# Each target sets up what it needs in .venv. Override TORCH for another build, and DEVICE to test on a GPU.
PYTHON ?= python3
TORCH ?= torch==2.13.0
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: demo test lint docs hooks benchmark soak

demo: .venv/plot
	$(BIN)/python examples/demo.py

test: .venv/test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal --device $(DEVICE) $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/mkdocs build --strict

hooks: .venv/dev
	$(BIN)/pre-commit install

benchmark: .venv/benchmarks
	$(BIN)/python -m benchmarks.speed --device $(DEVICE) $(ARGS)

soak: .venv/test
	$(BIN)/python -m benchmarks.soak $(ARGS)

# A stamp for each installed extra.
.venv/%: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)" --editable ".[$*]"
	touch $@
