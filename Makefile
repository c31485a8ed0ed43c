PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
SOURCES := $(shell find safe_acrobot wrappers agents scripts -name '*.py' -o -name '*.pyi' -o -name '*.toml' -o -name '*.html' | sort)
# A strict editable install links each file, so it is made again whenever the list of files changes.
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(CURDIR) $(SOURCES) | cksum))
PAPER := paper-figure paper-ablation paper-search paper-search-pdo paper-winners
BENCHMARK := PYTHONPATH=benchmarks $(BIN)/python -P -m
# Status 3 says that some limits were missed, which is a result like any other.
sweeps = for name in $(1); do $(BIN)/safe-acrobot sweep $(2) --out runs/$$name $(ARGS) || [ $$? = 3 ] || exit; done

.PHONY: train test quick oldest lint bench peer suite ablation field conformance exact returns velocity navigation benchmark paper figures docs

train: $(LINKED)
	$(BIN)/safe-acrobot train $(ARGS)

test: lint
	$(BIN)/pytest -q -n 2 $(ARGS)

quick: lint
	$(BIN)/pytest -q -n 2 -m "not slow" $(ARGS)

# mypy runs from elsewhere: here the folder safe_acrobot/ would hide the other three source folders.
lint: $(VENV)/.extra-render $(VENV)/.extra-mujoco $(VENV)/.extra-onnx $(VENV)/.extra-contrib $(VENV)/.extra-dask $(VENV)/.extra-docs $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(VENV) && bin/mypy --config-file "$(CURDIR)/pyproject.toml" -p safe_acrobot
	cd $(VENV) && bin/mypy --config-file "$(CURDIR)/pyproject.toml" "$(CURDIR)/benchmarks"

# The tests again, on the oldest SB3, Gymnasium and NumPy that setup.cfg allows.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints-oldest.txt \
	  --editable '.[render,mujoco,onnx,contrib,dask,docs,dev]' --config-settings editable_mode=strict
	$(VENV)-oldest/bin/pytest -q -n 2 $(ARGS)

bench: $(VENV)/.extra-bench $(VENV)/.extra-mujoco $(VENV)/.extra-onnx
	$(BENCHMARK) speed.ratios $(ARGS)

# Safety-Gymnasium, which `make bench` compares the navigation tasks with. It needs Python 3.10.
peer:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-peer" --channel conda-forge python=3.10 pip
	.venv-peer/bin/python -m pip install --quiet safety-gymnasium==1.0.0

suite: $(LINKED)
	$(BENCHMARK) suite $(ARGS)

ablation: $(VENV)/.extra-mujoco $(VENV)/.extra-field
	$(BENCHMARK) suite ablation --tasks tuned-on --seeds 611 612 613
	$(BENCHMARK) suite acceleration --tasks Garnet "Mixed sizes" Tracking --seeds 611 612 613 614 615 616 617 618 619 620
	$(BENCHMARK) suite.clipped_start
	$(BENCHMARK) robots.ablation
	$(BENCHMARK) robots.ablation --tasks Hopper --seeds 614 615
	$(BENCHMARK) selection.on_suite
	$(BENCHMARK) selection.on_robots runs/velocity runs/navigation
	$(BENCHMARK) selection.made_up
	$(BENCHMARK) field.ablation

# Simulators that other people wrote. ARGS=robots runs the off-policy agent on this package's robots.
field: $(VENV)/.extra-mujoco $(VENV)/.extra-field
	$(BENCHMARK) field $(ARGS)

conformance: $(VENV)/.extra-onnx $(VENV)/.extra-contrib
	$(BENCHMARK) conformance $(ARGS)

# One module of benchmarks/, such as NAME=guarantees.bounds.
benchmark: $(VENV)/.extra-onnx $(VENV)/.extra-dev
	$(BENCHMARK) $(NAME) $(ARGS)

exact: $(LINKED)
	$(BENCHMARK) exact.tabular_speed
	$(BENCHMARK) exact.generated
	$(BENCHMARK) exact.convex
	$(BENCHMARK) exact.rescaled
	$(BENCHMARK) exact.rates

returns: $(VENV)/.extra-onnx $(VENV)/.extra-dev
	$(call sweeps,quick best quick-risk,benchmarks/returns/$$name.toml)
	$(BENCHMARK) returns.presets runs/quick runs/best
	$(BENCHMARK) returns.acrobot_defaults
	$(BENCHMARK) returns.risks runs/quick-risk
	$(BENCHMARK) returns.deploy runs/quick
	$(BENCHMARK) returns.examples
	$(BENCHMARK) returns.examples add_a_limit --seeds $$(seq 503 520)
	$(BENCHMARK) returns.stock_ppo
	$(BENCHMARK) returns.off_policy
	$(BENCHMARK) guarantees.bounds
	$(BENCHMARK) guarantees.certify
	$(BENCHMARK) guarantees.runs
	$(BENCHMARK) returns.curves

velocity: $(VENV)/.extra-mujoco $(VENV)/.extra-onnx
	$(call sweeps,velocity hopper swimmer ppo hopper-risk,benchmarks/robots/$$name.toml)
	$(BENCHMARK) robots.results runs/velocity runs/hopper runs/swimmer runs/ppo
	$(BENCHMARK) returns.risks runs/hopper-risk
	$(BENCHMARK) returns.deploy runs/velocity

navigation: $(VENV)/.extra-mujoco
	$(call sweeps,navigation,benchmarks/robots/$$name.toml)
	$(BENCHMARK) robots.results runs/navigation

paper: $(LINKED)
	$(call sweeps,$(PAPER),$$name)
	$(BENCHMARK) paper.collect $(addprefix runs/,$(PAPER))
	$(MAKE) figures

figures: $(VENV)/.extra-mujoco
	$(BENCHMARK) paper.figures
	$(BENCHMARK) exact.rates --redraw
	$(BENCHMARK) robots.results
	$(BENCHMARK) robots.navigation_picture
	$(BENCHMARK) suite.figure
	$(BENCHMARK) manual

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
