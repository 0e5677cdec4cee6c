PYTHON ?= python3
BIN := .venv/bin

OTHER_PYTHONS := 3.13 3.14

.PHONY: demo test quick lint browser pythons

demo: .venv/installed-all
	$(BIN)/python examples/digits.py

test: lint browser pythons
	$(BIN)/pytest -n 2

quick: lint
	$(BIN)/pytest -n 2 tests/pipeline tests/fingerprints tests/storage tests/tuning/test_keep.py -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# The tests take $CHROMIUM, then a Chromium on the PATH, then Playwright's own.
browser: .venv/installed-dev
	@if [ -n "$$CHROMIUM" ] || command -v chromium || command -v chromium-browser; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get > /dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium; \
	else $(BIN)/playwright install chromium; fi

# Small environments in which the tests resume a study. A test whose interpreter cannot be had says so.
pythons: .venv/installed-dev
	@for version in $(OTHER_PYTHONS); do \
		home=.venv/pythons/$$version; \
		test -f $$home/ready && continue; \
		rm -rf $$home; \
		{ python$$version -m venv $$home || micromamba create -qy -p $$PWD/$$home -c conda-forge python=$$version pip; } \
			> /dev/null 2>&1 \
		&& $$home/bin/python -m pip install --quiet attrs cloudpickle diskcache greenlet networkx numpy psutil rich threadpoolctl xxhash \
		&& touch $$home/ready || echo "Python $$version could not be had, so resuming under it is not tested."; \
	done
