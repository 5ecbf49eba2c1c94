PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A strict editable install links each file, so it is renewed whenever a source folder gains or loses one.
FOLDERS := $(shell find cli engine sql conventions -type d -not -name __pycache__)
INSTALL = $(BIN)/python -m pip install --quiet $(BYTECODE) --config-settings editable_mode=strict --editable

.PHONY: demo docs generate test lint test-slow test-uncached test-warehouse test-browser test-r test-versions test-windows bench validate

# The demo imports few of the installed modules, so Python compiles those as it goes, and keeps them.
unexport PYTHONDONTWRITEBYTECODE
demo: BYTECODE := --no-compile
demo: $(VENV)/installed
	mkdir -p out
	$(BIN)/dr-engine estimate fixtures/pbc_patients.csv --visits fixtures/pbc_visits.csv --visit-time day \
	    --time futime --cause 2 --censored 0,1 --group trt --period 73 --at 1825 --covariates "age,log(bili)" \
	    --labels status:2=death,trt:0=placebo,trt:1=D-penicillamine --time-unit days \
	    --plot out/pbc.png --report out/pbc.html

test: lint
	$(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p dr_engine

# Any warning fails the build, and a broken link is one. Open build/manual/index.html.
docs: $(VENV)/installed-docs
	rm -rf build/manual docs/reference/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees --fresh-env docs build/manual

generate: $(VENV)/installed-test
	$(BIN)/python -m scripts

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -n auto --dist worksteal -m slow

test-uncached: $(VENV)/installed-test
	$(BIN)/pytest -n auto --dist worksteal --uncached tests/test_reference_cases.py tests/engine/discrete_time \
	    tests/engine/inference tests/sql/registry

# Needs PostgreSQL's server programs and Java 17.
test-warehouse: $(VENV)/installed-test $(VENV)/installed-postgres $(VENV)/installed-spark
	$(BIN)/pytest -m warehouse

# Needs Chromium.
test-browser: $(VENV)/installed-test docs
	$(BIN)/pytest -m browser

# Needs R and its packages reticulate and survival.
test-r: $(VENV)/installed-test
	$(BIN)/pytest -m r

test-versions:
	PYTHON=$(PYTHON) tests/platforms/oldest.sh
	tests/platforms/newest.sh

# Needs Wine and micromamba.
test-windows:
	PYTHON=$(PYTHON) tests/platforms/windows.sh $(ARGS)

bench: $(VENV)/installed .venv-peers/installed .venv-release/installed
	$(BIN)/python -m benchmarks $(ARGS)

validate: $(VENV)/installed
	$(BIN)/python -m validation $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-%: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

# The Python peers have bounds of their own, so they are kept apart.
.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet lifelines pyarrow pySEQTarget
	-.venv-peers/bin/python -m pip install --quiet survival
	touch $@

# The last release, which benchmarks run in turn with this tree. Without the git history they leave it out.
.venv-release/installed:
	$(PYTHON) -m venv .venv-release
	git archive --prefix=source/ 0427cf0 | tar -x -C .venv-release \
	    && .venv-release/bin/python -m pip install --quiet .venv-release/source || rm -r .venv-release/bin
	touch $@
