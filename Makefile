PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow contract lint notebooks check-notebooks check-install benchmarks api clean

demo: $(VENV)/.has-demo
	$(BIN)/python -m jaxspec

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

# The sweeps over hard problems, the tests on several devices, and the manual's examples.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

# Runs every entry point under every transformation. The tests take a few of them.
contract: $(VENV)/.has-test
	JAXSPEC_RUN_ALL=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -k contract tests/test_contract.py tests/test_sharding.py

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks and saves their plots. LIBSVM_DIR may name a folder of LIBSVM files.
notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py

# Runs them at a reduced size and saves nothing.
check-notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py --quick

# Installs a wheel, and the last commit by its git URL, each into a new environment outside the
# checkout, and runs the demo there.
check-install:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; cd "$$folder"; \
	$(PYTHON) -m venv wheel; $(PYTHON) -m venv git; \
	wheel/bin/pip wheel --quiet --no-deps "$(CURDIR)"; \
	wheel/bin/pip install --quiet "$$(ls jaxspec-*.whl)[demo]"; \
	wheel/bin/python -m jaxspec; test -s convergence.png; \
	git/bin/pip install --quiet "git+file://$(CURDIR)"; \
	git/bin/python -m jaxspec

# make benchmarks DATA=folder/of/libsvm/files TABLES="first jobs"
benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks $(TABLES) $(if $(DATA),--data "$(DATA)")

api: $(VENV)/.has-demo
	$(BIN)/python docs/build_api.py

clean:
	rm -rf $(VENV) build dist benchmarks/results convergence.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
