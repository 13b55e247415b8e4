PYTHON ?= python3
NEWEST_PYTHON ?= $(PYTHON)
BIN = .venv/bin
STUDIES = any_claims_accuracy bladt_gonzalez_lauritzen eisele sensitivity neural_survival sharding danish_fire \
	standard_error_coverage regression_coverage credible_coverage default_prior calibration convergence tail_coverage

.PHONY: demo test test-all lint docs install-test versions-test lowest newest bench experiments $(STUDIES)

demo: .venv/experiments.ready
	$(BIN)/python experiments/danish_fire.py

test: lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder --durations 10 -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 -m slow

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
# The newest JAX may need a newer Python: make newest NEWEST_PYTHON=python3.13
versions-test: lowest newest

QUICK = tests/test_layout.py tests/test_plots.py tests/released tests/distributions/test_numpyro.py \
	tests/fitting/test_optimisers.py
FLOORS = import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	extras = p["optional-dependencies"]; \
	print(*(name.replace(">=", "==") for name in p["dependencies"] + extras["plot"] + extras["arviz"]))

lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/python -m pip install --quiet pytest mpmath $$($(PYTHON) -c '$(FLOORS)')
	.venv/lowest/bin/python -m pytest -q $(QUICK)

newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager \
		pytest mpmath --editable ".[plot,arviz]"
	.venv/newest/bin/python -m pytest -q $(QUICK)

bench: .venv/experiments.ready .venv/lifelines.ready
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

.venv/dev.ready: .venv/experiments.ready
	$(BIN)/python -m pip install --quiet --editable ".[experiments,dev]"
	touch $@
