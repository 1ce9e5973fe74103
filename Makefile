PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEERS := .venv-peers

# Only the modules that are used get compiled, which halves the installation. They must then stay compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint docs trials calibration mutants benchmark benchmark-scale benchmark-methods

demo: $(VENV)/installed
	$(BIN)/lifestudy demo lifestudy-demo

test: $(VENV)/installed
	$(MAKE) --jobs 2 --keep-going lint pytest

pytest: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/python -m tests.support.reference_pages

trials: $(VENV)/installed
	$(BIN)/pytest -n auto -m trial
	$(BIN)/python -m tests.benchmarks.fitter_trials
	$(BIN)/python -m tests.benchmarks.crash_trials
	$(BIN)/python -m tests.benchmarks.cluster_trial

calibration: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.calibration --write

mutants: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev,mutation]'
	$(BIN)/python -m tests.mutation

benchmark: $(VENV)/installed $(PEERS)/installed
	$(BIN)/python -m tests.benchmarks.study_speed $(PEERS)/bin/python
	$(BIN)/python -m tests.benchmarks.start_up_speed

benchmark-scale: $(VENV)/installed
	$(BIN)/python -m tests.benchmarks.scaling
	$(BIN)/python -m tests.benchmarks.histories_speed
	$(BIN)/python -m tests.benchmarks.cells_speed

benchmark-methods: $(VENV)/installed $(PEERS)/installed
	$(BIN)/python -m tests.benchmarks.fitting_speed $(PEERS)/bin/python
	$(BIN)/python -m tests.benchmarks.glm_speed $(PEERS)/bin/python
	$(BIN)/python -m tests.benchmarks.gauntlet_speed
	$(BIN)/python -m tests.benchmarks.surface_speed
	$(BIN)/python -m tests.benchmarks.expected_speed
	$(BIN)/python -m tests.benchmarks.report_speed
	$(BIN)/python -m tests.benchmarks.matching_speed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

$(PEERS)/installed: tests/benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@
