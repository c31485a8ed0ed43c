PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
SOURCES := $(shell find safe_acrobot wrappers agents scripts -name '*.py' -o -name '*.toml' | sort)
# A strict editable install links each file, so it is made again whenever the list of files changes.
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(CURDIR) $(SOURCES) | cksum))
PAPER := paper-figure paper-ablation paper-search paper-search-pdo paper-winners

.PHONY: train test lint bench suite exact returns paper figures docs

train: $(VENV)/.extra-render
	$(BIN)/safe-acrobot train $(ARGS)

test: lint
	$(BIN)/pytest -q -n 2 $(ARGS)

# mypy runs from elsewhere: here the folder safe_acrobot/ would hide the other three floors.
lint: $(VENV)/.extra-render $(VENV)/.extra-mujoco $(VENV)/.extra-onnx $(VENV)/.extra-contrib $(VENV)/.extra-dask $(VENV)/.extra-docs $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(VENV) && bin/mypy --config-file "$(CURDIR)/pyproject.toml" -p safe_acrobot
	cd $(VENV) && bin/mypy --config-file "$(CURDIR)/pyproject.toml" "$(CURDIR)/benchmarks"

bench: $(VENV)/.extra-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

suite: $(LINKED)
	$(BIN)/python benchmarks/suite.py $(ARGS)

exact: $(LINKED)
	$(BIN)/python benchmarks/exact_speed.py
	$(BIN)/python benchmarks/exact_rates.py

# Status 3 says that some limits were missed, which is a result like any other.
returns: $(LINKED)
	for name in quick best; do \
	  $(BIN)/safe-acrobot sweep benchmarks/$$name.toml --out runs/$$name $(ARGS) || [ $$? = 3 ] || exit; done
	$(BIN)/python benchmarks/presets.py runs
	$(BIN)/python benchmarks/stock_ppo.py
	$(BIN)/python benchmarks/off_policy.py

paper: $(LINKED)
	for name in $(PAPER); do \
	  $(BIN)/safe-acrobot sweep $$name --out runs/$$name $(ARGS) || [ $$? = 3 ] || exit; done
	$(BIN)/python benchmarks/paper_collect.py $(addprefix runs/,$(PAPER))
	$(MAKE) figures

figures: $(LINKED)
	$(BIN)/python benchmarks/paper.py
	$(BIN)/python benchmarks/exact_rates.py --redraw
	$(BIN)/python benchmarks/manual.py

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(LINKED): setup.cfg constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(PIP) --editable . --config-settings editable_mode=strict
	rm -f $(VENV)/.linked-*
	touch $@

$(VENV)/.extra-%: setup.cfg constraints.txt | $(LINKED)
	$(PIP) --editable '.[$*]' --config-settings editable_mode=strict
	touch $@
