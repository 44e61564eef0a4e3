PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint docs bench wheel-check clean

demo: $(VENV)/.core ## Fit and map the bramble canes
	$(BIN)/epgraph demo

test: $(VENV)/.dev ## Run the tests, the examples and the manual's snippets
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev ## Run every solver on every model, the long sampler tests, and other BLAS kernels
	$(PYTEST) -m slow

lint: $(VENV)/.dev ## Style, types, and the direction of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev ## Build the manual into site/
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.dev ## Measure everything again, and rewrite docs/benchmarks.md
	$(BIN)/python -m benchmarks $(ONLY)

wheel-check: ## Install a wheel in a clean environment, and use it from outside the checkout
	PYTHON=$(PYTHON) bash .ci/wheel-check

clean:
	rm -rf $(VENV) build dist output site

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
