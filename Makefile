PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Compiling every module would be most of an install, so each is compiled when it is first imported, and then kept.
INSTALL = $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow lint docs notebooks pages

demo: $(VENV)/installed-plain
	$(BIN)/bayesfanova demo

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# mypy and import-linter cannot follow the editable install's three folders, so they read a plain copy.
lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/plain && mkdir -p build/plain
	cp -R src/bayesfanova build/plain && cp -R exact models build/plain/bayesfanova
	MYPYPATH=build/plain $(BIN)/mypy -p bayesfanova
	PYTHONPATH=build/plain $(BIN)/lint-imports --no-cache

docs: lint
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/refresh.py

pages: $(VENV)/installed
	$(BIN)/python docs/refresh.py

$(VENV)/installed-plain: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) ".[test]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) ".[test,notebooks,dev]"
	touch $@
