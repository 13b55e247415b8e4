PYTHON ?= python3
BIN = .venv/bin
# Tests that share compiled programs stay on one worker: see tests/conftest.py.
PYTEST = $(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder --durations 10
STUDIES = any_claims_accuracy sums_study float32_accuracy bladt_gonzalez_lauritzen eisele sensitivity neural_survival sharding \
	danish_fire danish_influence refit_study danish_regimes ethernet_waits arrival_calibration \
	standard_error_coverage regression_coverage credible_coverage default_prior calibration convergence tail_coverage

.PHONY: demo test test-slow test-all lint docs install-test versions-test lowest newest \
	newest-environment bench experiments $(STUDIES)

demo: .venv/experiments.ready
	$(BIN)/python experiments/danish_fire.py

test: lint docs
	$(PYTEST) -m "not slow"

test-slow: .venv/dev.ready
	$(PYTEST) -m slow

test-all: test test-slow

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.ready
	$(BIN)/mkdocs build --strict --quiet

# A wheel runs the README in an empty environment, and an install from git works.
install-test: .venv/dev.ready
	$(BIN)/pytest -q tests/installation.py

# A quick part of the tests, on the lowest versions that pyproject.toml allows and on the newest.
versions-test: lowest newest

QUICK = -k "not slow or numpyro" tests/test_layout.py tests/test_plots.py tests/released tests/distributions/test_numpyro.py \
	tests/fitting/test_optimisers.py tests/expm tests/programs tests/test_devices.py tests/test_contexts.py
FLOORS = import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	extras = p["optional-dependencies"]; \
	print(*(name.replace(">=", "==") for name in p["dependencies"] + extras["plot"] + extras["arviz"]))

lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python -m pip install --quiet pytest pytest-xdist mpmath $$($(PYTHON) -c '$(FLOORS)')
	.venv/lowest/bin/python -m pytest -q -n 2 $(QUICK)

# The newest JAX needs Python 3.12 or later. This takes the newest on the path or under pyenv.
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)

newest: newest-environment
	.venv/newest/bin/python -m pytest -q -n 2 $(QUICK)

newest-environment:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager \
		pytest pytest-xdist mpmath --editable ".[plot,arviz]"

bench: .venv/experiments.ready .venv/lifelines.ready .venv/peers.ready
	$(BIN)/python experiments/benchmark.py $(PARTS)

experiments: .venv/experiments.ready
	$(MAKE) -j 2 $(STUDIES)

$(STUDIES): .venv/experiments.ready
	mkdir -p results
	$(BIN)/python experiments/$@.py > results/$@.txt
	@cat results/$@.txt

.venv/experiments.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[experiments]"
	touch $@

# A peer of the benchmark, which needs an older pandas than the rest.
.venv/lifelines.ready:
	$(PYTHON) -m venv .venv/lifelines
	.venv/lifelines/bin/python -m pip install --quiet lifelines
	touch $@

# The peers for treaties and portfolios.
.venv/peers.ready:
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet gemact aggregate
	touch $@

.venv/dev.ready: .venv/experiments.ready
	$(BIN)/python -m pip install --quiet --editable ".[experiments,dev]"
	touch $@
