PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

# Chapters run in their own folders, so they need absolute paths.
export PATH := $(CURDIR)/$(BIN):$(PATH)
ifdef FMFLCM_DATA
override FMFLCM_DATA := $(shell cd "$(FMFLCM_DATA)" 2>/dev/null && pwd || echo "$(FMFLCM_DATA)")
export FMFLCM_DATA
endif

.PHONY: book html test lint bench wheel-check setup lock

# Execute the chapters, or only CHAPTERS="a.ipynb b.ipynb", and render the book.
book: $(READY)
	FMFLCM_QUIET=1 $(BIN)/python book/_ext/execute.py $(CHAPTERS)
	$(MAKE) html

# Render from the stored outputs into _build/html.
html: $(READY)
	rm -rf _build/html _build/.doctrees
	FMFLCM_OFFLINE=1 $(BIN)/jupyter-book build . --warningiserror --keep-going

test: lint
	$(BIN)/pytest --nbval tests fmflcm book

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m fmflcm.simulation._benchmark

wheel-check: $(READY)
	bash .ci/wheel-check

setup: $(READY)

# Pin what pyproject.toml asks for. Existing pins stay where they can.
lock:
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.txt

$(READY): requirements.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet --constraint requirements.txt uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode -r requirements.txt --editable .
	touch $@
