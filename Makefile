# Every target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --disable-pip-version-check --quiet --constraint constraints.txt
IN_PARALLEL := --numprocesses=auto --maxprocesses=4 --dist=worksteal

.PHONY: demo test quick-test random-sequences lint docs bench clean

demo: .venv/.has-package
	$(BIN)/python examples/quickstart.py

test: .venv/.has-tools
	$(BIN)/python -m pytest $(IN_PARALLEL)

random-sequences: .venv/.has-tools
	$(BIN)/python -m tests.sequences.against_pulser 10000

quick-test: .venv/.has-tools
	$(BIN)/python -m pytest $(IN_PARALLEL) -m "not slow"

lint: .venv/.has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site is build/site/index.html. Ruff, on the PATH, lays out the signatures.
docs: .venv/.has-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: .venv/.has-package .venv-bench/.has-peers
	$(BIN)/python -m benchmarks --peers .venv-bench/bin/python $(ARGS)

clean:
	rm -rf .venv .venv-bench build out *.egg-info

.venv/.has-package: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python $(PIP) --editable .
	touch $@

.venv/.has-tools: .venv/.has-package
	$(BIN)/python $(PIP) --editable ".[test,lint]"
	touch $@

.venv/.has-docs: .venv/.has-package
	$(BIN)/python $(PIP) --editable ".[docs]"
	touch $@

.venv-bench/.has-peers: benchmarks/peers.txt constraints.txt
	test -x .venv-bench/bin/python || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python $(PIP) --requirement benchmarks/peers.txt
	touch $@
