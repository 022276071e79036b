PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow lint docs notebooks pages

demo: $(VENV)/installed
	$(BIN)/bayesfanova demo

test: $(VENV)/installed
	$(BIN)/pytest -n 2 -m "not slow"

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

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[test]"
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[test,notebooks,dev]"
	touch $@
