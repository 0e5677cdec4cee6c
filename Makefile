PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test browser

demo: .venv/installed-all
	$(BIN)/python examples/digits.py

test: .venv/installed-dev browser
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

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
