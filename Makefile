PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
SOURCES := $(shell find safe_acrobot wrappers agents scripts -name '*.py' -o -name '*.toml' | sort)
# A strict editable install links each file, so it is made again whenever the list of files changes.
LINKED := $(VENV)/.linked-$(firstword $(shell echo $(CURDIR) $(SOURCES) | cksum))
PAPER := paper-figure paper-ablation paper-search paper-search-pdo paper-winners
# Status 3 says that some limits were missed, which is a result like any other.
sweeps = for name in $(1); do $(BIN)/safe-acrobot sweep $(2) --out runs/$$name $(ARGS) || [ $$? = 3 ] || exit; done

.PHONY: train test oldest lint bench peer suite suite-released conformance exact returns velocity paper figures docs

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

# The tests again, on the oldest SB3, Gymnasium and NumPy that setup.cfg allows.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints-oldest.txt \
	  --editable '.[render,mujoco,onnx,contrib,dask,docs,dev]' --config-settings editable_mode=strict
	$(VENV)-oldest/bin/pytest -q -n 2 $(ARGS)

bench: $(VENV)/.extra-bench $(VENV)/.extra-mujoco $(VENV)/.extra-onnx
	$(BIN)/python benchmarks/speed.py $(ARGS)

# Safety-Gymnasium, which `make bench` compares the navigation tasks with. It needs Python 3.10.
peer:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-peer" --channel conda-forge python=3.10 pip
	.venv-peer/bin/python -m pip install --quiet safety-gymnasium==1.0.0

suite: $(LINKED)
	cd benchmarks && $(abspath $(BIN))/python -m suite $(ARGS)

# The suite's baseline: the defaults of commit e48ce7f. Name its variants in ARGS.
suite-released: $(LINKED)
	$(PIP) --no-deps --upgrade --target build/e48ce7f "git+file://$(CURDIR)@e48ce7f"
	cd benchmarks && PYTHONPATH="$(CURDIR)/build/e48ce7f" $(abspath $(BIN))/python -m suite $(or $(ARGS),e48ce7f)

conformance: $(VENV)/.extra-onnx $(VENV)/.extra-contrib
	cd benchmarks && $(abspath $(BIN))/python -m conformance $(ARGS)

exact: $(LINKED)
	$(BIN)/python benchmarks/exact_speed.py
	$(BIN)/python benchmarks/convex.py
	$(BIN)/python benchmarks/exact_rates.py

returns: $(VENV)/.extra-onnx
	$(call sweeps,quick best quick-risk,benchmarks/$$name.toml)
	$(BIN)/python benchmarks/presets.py runs/quick runs/best
	$(BIN)/python benchmarks/risks.py runs/quick-risk
	$(BIN)/python benchmarks/deploy.py runs/quick
	$(BIN)/python benchmarks/stock_ppo.py
	$(BIN)/python benchmarks/off_policy.py
	$(BIN)/python benchmarks/coverage_of_bounds.py
	$(BIN)/python benchmarks/coverage_of_certify.py

velocity: $(VENV)/.extra-mujoco $(VENV)/.extra-onnx
	$(call sweeps,velocity velocity-ppo hopper-risk,benchmarks/$$name.toml)
	$(BIN)/python benchmarks/velocity.py runs/velocity runs/velocity-ppo
	$(BIN)/python benchmarks/risks.py runs/hopper-risk
	$(BIN)/python benchmarks/deploy.py runs/velocity

paper: $(LINKED)
	$(call sweeps,$(PAPER),$$name)
	$(BIN)/python benchmarks/paper_collect.py $(addprefix runs/,$(PAPER))
	$(MAKE) figures

figures: $(VENV)/.extra-mujoco
	$(BIN)/python benchmarks/paper.py
	$(BIN)/python benchmarks/exact_rates.py --redraw
	$(BIN)/python benchmarks/velocity.py
	$(BIN)/python benchmarks/navigation_picture.py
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
