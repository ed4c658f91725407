# Each target sets up what it needs in .venv. Override TORCH for another build, and DEVICE to test on a GPU.
PYTHON ?= python3
TORCH ?= torch==2.13.0
DEVICE ?= cpu
BIN := .venv/bin

# A CPU build of torch brings no Triton, so the tests name the one that goes with the default TORCH.
ifeq ($(TORCH),torch==2.13.0)
.venv/test .venv/dev .venv/benchmarks: TRITON := "triton==3.7.1; sys_platform == 'linux'"
endif

.PHONY: demo test lint docs hooks benchmark kernels soak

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

kernels: .venv/benchmarks
	$(BIN)/python -m benchmarks.launches
	$(BIN)/python -m benchmarks.gpu_kernels $(ARGS)

soak: .venv/test
	$(BIN)/python -m benchmarks.soak $(ARGS)

# A stamp for each installed extra.
.venv/%: pyproject.toml
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$(TORCH)" $(TRITON) --editable ".[$*]"
	touch $@
