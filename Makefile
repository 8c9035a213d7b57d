PYTHON ?= python3
BIN := .venv/bin
EXAMPLES := tests/test_examples.py tests/test_docstrings.py tests/release/test_examples.py

.PHONY: demo test test-slow lint examples docs figures bench

demo: .venv/.dev results/example/plant.xlsx
	$(BIN)/python studies/cellular_plant.py
	$(BIN)/performability forecast results/example/plant.xlsx --time "4 weeks" --lot 25000 \
		--output results/report.html --output results/report.xlsx

results/example/plant.xlsx: | .venv/.dev
	$(BIN)/performability example results/example

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 $(addprefix --ignore ,$(EXAMPLES))

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -m slow

examples: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 $(EXAMPLES)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build

figures: .venv/.dev
	$(BIN)/python -m studies.manual_figures
	$(BIN)/python studies/readme_figure.py

bench: .venv/.bench
	$(BIN)/python -m studies.benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.dev .venv/.docs .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
