PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
NEW_ENOUGH := import sys; assert sys.version_info >= (3, 11)

# Chapters run in their own folders, so they need absolute paths.
export PATH := $(CURDIR)/$(BIN):$(PATH)
ifdef FMFLCM_DATA
override FMFLCM_DATA := $(shell cd "$(FMFLCM_DATA)" 2>/dev/null && pwd || echo "$(FMFLCM_DATA)")
export FMFLCM_DATA
endif

.PHONY: book html test lower-bounds lint results bench wheel-check setup venv lock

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

# Test the module with the oldest versions that pyproject.toml allows, in an environment of their own.
LOWER ?= .venv/lower
lower-bounds: $(READY)
	bash .ci/lower-bounds "$(LOWER)" tests fmflcm

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Compute the long runs that RESULTS lacks. Name an empty folder to remake them all.
export RESULTS ?= data/results
RUNS ?= study errors averages adaptive rivals membership space stroke stroke_controls stroke_own peers
results: $(READY)
	for run in $(RUNS); do $(BIN)/python -m book.analyses.$$run || exit 1; done

bench: $(READY)
	$(BIN)/python -m book.analyses.benchmark

wheel-check: $(READY)
	bash .ci/wheel-check

setup: $(READY)

# Pin what pyproject.toml asks for. Existing pins stay where they can.
lock:
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.txt

# Make .venv afresh. A failure leaves none behind, since a broken one would fail every retry.
venv:
	@$(PYTHON) -c '$(NEW_ENOUGH)' 2>/dev/null || { \
		echo "fmflcm needs Python 3.11 or later, but $(PYTHON) is: $$($(PYTHON) --version 2>&1)"; \
		echo "Install a newer one, and name it, as in: make setup PYTHON=python3.12"; exit 1; } >&2
	$(PYTHON) -m venv --clear .venv || { rm -rf .venv; exit 1; }

$(READY): requirements.txt pyproject.toml
	@$(BIN)/python -c '$(NEW_ENOUGH)' 2>/dev/null || $(MAKE) --no-print-directory venv
	test -x $(BIN)/uv -o -x $(BIN)/pip3 || $(BIN)/python -m ensurepip
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet --constraint requirements.txt uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode -r requirements.txt --editable .
	touch $@
