# Every target sets up its own environment in .venv; all it needs is Python 3.11 or later.
# On an Intel Mac, numba has no wheel for Python 3.14 or later.
FITS = import platform, sys; sys.exit(not (3, 11) <= sys.version_info \
	< ((3, 14) if (sys.platform, platform.machine()) == ("darwin", "x86_64") else (4,)))
PYTHON ?= $(firstword $(foreach name,python3 python3.11 python3.12 python3.13 python3.14,$(shell \
	$(name) -c '$(FITS)' 2>/dev/null && echo $(name))))
VENV ?= .venv
BIN = $(VENV)/bin
DATA ?= ../shared/data

.PHONY: demo test lint lowest docs accuracy benchmark

demo: $(VENV)/.has-base
	@$(BIN)/python -m nodes.kernels
	$(BIN)/breathline demo $(ARGS)

test: $(VENV)/.has-test
	@$(BIN)/python -m nodes.kernels
	$(BIN)/python -m pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

lowest:
	PYTHON=$(or $(shell command -v python3.11),$(PYTHON)) .ci/lowest-check

docs: $(VENV)/.has-all
	$(BIN)/python -m docs.tables

accuracy: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.accuracy $(DATA) $(ARGS)

benchmark: $(VENV)/.has-test $(VENV)/.has-peers
	$(BIN)/python -m benchmarks --data $(DATA) $(ARGS)

$(VENV)/.has-base: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Breathline and its libraries into $(VENV). This happens once, and takes a minute or two."
	@$(BIN)/pip install --progress-bar off --constraint constraints.txt --editable . \
		| awk '/^Collecting/ { print "  fetching", $$2 } /^Installing collected/ { print "  unpacking" } \
		/^Successfully installed/ { done = 1 } { fflush() } END { exit !done }'
	@touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Breathline with its '$*' extra into $(VENV)."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@

$(BIN)/pip:
	@test -n "$(PYTHON)" && $(PYTHON) -c '$(FITS)' || { echo "Breathline needs Python 3.11 or later \
	(on an Intel Mac, 3.11 to 3.13): set PYTHON to one."; exit 1; }
	$(PYTHON) -m venv $(VENV)
