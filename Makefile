PYTHON ?= python3
BIN = .venv/bin
STUDIES = bladt_gonzalez_lauritzen eisele sensitivity neural_survival sharding danish_fire \
	standard_error_coverage credible_coverage default_prior

.PHONY: demo test lint docs install-test bench experiments $(STUDIES)

demo: .venv/experiments.ready
	$(BIN)/python experiments/danish_fire.py

test: lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile --durations 10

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
	$(MAKE) -j 2 $(STUDIES)

$(STUDIES): .venv/experiments.ready
	mkdir -p results
	$(BIN)/python experiments/$@.py > results/$@.txt
	@cat results/$@.txt

.venv/experiments.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[experiments]"
	touch $@

.venv/dev.ready: .venv/experiments.ready
	$(BIN)/python -m pip install --quiet --editable ".[experiments,dev]"
	touch $@
