PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin
TORCH := 2.13.0

.PHONY: run test lint wheels openapi clients

run: .venv/run.installed
	$(BIN)/lisco serve --port $(PORT)

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m scripts.lint_core

wheels: .venv/dev.installed
	$(BIN)/python -m scripts.build_wheels

openapi: .venv/dev.installed
	$(BIN)/python openapi/generate.py spec

clients: .venv/dev.installed
	$(BIN)/python openapi/generate.py python
	$(BIN)/python openapi/generate.py typescript

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python scripts/install_torch.py $(TORCH)
	$(BIN)/pip install torch==$(TORCH) --editable '.[train,plot,tables]'
	touch $@

.venv/dev.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python scripts/install_torch.py $(TORCH)
	$(BIN)/pip install torch==$(TORCH) --editable '.[dev]'
	touch $@
