PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo explore test lint benchmark validate

demo: $(VENV)/core.installed
	$(BIN)/python examples/demo.py

explore: $(VENV)/explorer.installed
	$(BIN)/skrecur explore

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadgroup

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/benchmark.installed
	$(BIN)/python -m benchmarks.andersen_gill
	$(BIN)/python -m benchmarks.score_tests
	$(BIN)/python -m benchmarks.panels
	$(BIN)/python -m benchmarks.measurement_error
	$(BIN)/python -m benchmarks.gee
	$(BIN)/python -m benchmarks.diaries
	$(BIN)/python -m benchmarks.explorer

validate: $(VENV)/core.installed
	$(BIN)/python -m validation.andersen_gill
	$(BIN)/python -m validation.conditional
	$(BIN)/python -m validation.published_tables
	$(BIN)/python -m validation.panels
	$(BIN)/python -m validation.measurement_error
	$(BIN)/python -m validation.intervals
	$(BIN)/python -m validation.diaries

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

EXTRAS_test := [test,explorer,browser,bayes]
EXTRAS_explorer := [explorer]
EXTRAS_lint := [lint]
EXTRAS_benchmark := [benchmark,explorer,bayes]

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
