PYTHON ?= python3
BIN = .venv/bin
STUDIES = danish_fire bladt_gonzalez_lauritzen credible_coverage standard_error_coverage \
	eisele sensitivity neural_survival sharding default_prior

.PHONY: demo test lint docs install-test bench experiments

demo: .venv/experiments.ready
	$(BIN)/python experiments/danish_fire.py

test: lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.ready
	$(BIN)/mkdocs build --strict --quiet

# A wheel and an install from git, each in an empty environment, run the README's example.
install-test: .venv/dev.ready
	$(BIN)/pytest -q tests/installation.py

bench: .venv/experiments.ready
	$(BIN)/python experiments/benchmark.py $(PARTS)

experiments: .venv/experiments.ready
	set -e; for study in $(STUDIES); do echo "== $$study"; $(BIN)/python experiments/$$study.py; done

.venv/experiments.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[experiments]"
	touch $@

.venv/dev.ready: .venv/experiments.ready
	$(BIN)/python -m pip install --quiet --editable ".[experiments,dev]"
	touch $@
