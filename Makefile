PYTHON ?= python3
BIN := .venv/bin

OTHER_PYTHONS := 3.13 3.14

.PHONY: demo test test-all quick lint browser ngspice pythons floors bench

demo: .venv/installed-all
	$(BIN)/python examples/digits.py

# The tests start hundreds of processes, and each would compile the package where Python may not write bytecode.
test test-all: lint browser ngspice pythons .venv/mobster
	$(BIN)/python -m compileall -q flowbo
	$(BIN)/pytest -n 2 $(if $(filter test,$@),-m "not long")

quick: lint
	$(BIN)/pytest -n 2 tests/pipeline tests/hashing tests/storage tests/validity/test_keep.py tests/validity/test_checks.py -m "not slow"

# For use after a change to the search. DATA is the folder of the public tasks, which are skipped without it.
bench: .venv/installed-all
	rm -rf benchmark-results/quick
	$(BIN)/python -m flowbo.benchmarks --out benchmark-results/quick --seeds 6 $(if $(DATA),--data $(DATA)) \
		--problems lcbench-dev taskset-dev lcbench-steps-dev fcnet-dev heavy corner front-lcbench-dev front-branin \
			cut-lcbench-2 cut-lcbench-3 cut-xgboost-2 cut-xgboost-3 \
		--methods pkgfn optuna-gp-5 optuna-tpe asha

# The tests under the lowest versions that pyproject.toml allows. It needs micromamba, for an old torch with no CUDA.
# Old MLflow needs an old SQLAlchemy. The stored studies of format 1 have the fingerprints of pandas 3 and Python 3.11.7.
FLOORS := .venv/floors
floors: browser
	rm -rf $(FLOORS)
	micromamba create -qy -p $(CURDIR)/$(FLOORS) -c conda-forge pip $$($(BIN)/python tests/floors.py conda)
	$(FLOORS)/bin/python -m pip install --quiet --editable ".[dev]" "sqlalchemy<2.1" $$($(BIN)/python tests/floors.py pip)
	$(FLOORS)/bin/python -m pytest -n 2 --ignore tests/storage/test_migration.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# pip finds the small build of torch where there is one. uv installs the other 200 packages in a fraction of pip's time.
.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile uv torch==2.13.0
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" torch==2.13.0
	-$(BIN)/python -m compileall -qq -j 0 -x '/(tests|testing|transformers/models|databricks)/' .venv/lib
	touch $@

# A peer in the benchmark. It asks for an old NumPy that it can do without.
.venv/mobster: .venv/installed-dev
	$(BIN)/pip install --quiet --no-deps syne-tune==0.14.2 autograd dill sortedcontainers
	touch $@

# The tests take $CHROMIUM, then a Chromium on the PATH, then Playwright's own.
browser: .venv/installed-dev
	@if [ -n "$$CHROMIUM" ] || command -v chromium || command -v chromium-browser; then :; \
	elif [ "$$(id -u)" = 0 ] && command -v apt-get > /dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium; \
	else $(BIN)/playwright install chromium; fi

# The solver that one example drives. Its test says so if it is missing.
ngspice:
	@command -v ngspice || { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq ngspice; } || true

# Small environments in which the tests resume a study. A test whose interpreter cannot be had says so.
pythons: .venv/installed-dev
	@for version in $(OTHER_PYTHONS); do \
		home=.venv/pythons/$$version; \
		test -f $$home/ready && continue; \
		rm -rf $$home; \
		{ python$$version -m venv $$home || micromamba create -qy -p $$PWD/$$home -c conda-forge python=$$version pip; } \
			> /dev/null 2>&1 \
		&& $(BIN)/uv pip install --quiet --python $$home/bin/python --compile-bytecode \
			attrs cloudpickle diskcache greenlet lazy-loader networkx numpy psutil rich threadpoolctl xxhash \
		&& touch $$home/ready || echo "Python $$version could not be had, so resuming under it is not tested."; \
	done
