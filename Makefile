PYTHON ?= python3
BIN := .venv/bin
NODE_MODULES := $(patsubst %/package.json,%/node_modules,$(wildcard tests/support/*/package.json))

.PHONY: demo test lint docs bench

demo: .venv/demo.stamp
	$(BIN)/regfleet demo

# Many tests wait for real processes, so it takes four workers to keep two cores busy.
# Each of those would compile the kernels anew, and the package too where bytecode is switched off.
test: .venv/dev.stamp $(if $(shell command -v npm),$(NODE_MODULES))
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -c "import regfleet.demo.day, regfleet.models.compiled as c; c.load_kernels()"
	OPENBLAS_NUM_THREADS=1 POLARS_MAX_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 4 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites the manual's tables of settings, flags and metrics.
docs: .venv/dev.stamp
	$(BIN)/python -m docs.tables

# The peers stay out of .venv. Some rows need Mosquitto and PostgreSQL; GROUPS=dispatch runs one group.
bench: build/bench/stamp
	build/bench/bin/python -m benchmarks $(GROUPS)

build/bench/stamp: pyproject.toml benchmarks/peers.txt
	$(PYTHON) -m venv build/bench
	build/bench/bin/pip install --quiet --editable ".[demo,dnp3,ocpp,postgres]" pytest yadnp3==3.2.1.4 --requirement benchmarks/peers.txt
	touch $@

.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@

# The tests' OCPP charger and Modbus server. Without npm those tests skip.
%/node_modules: %/package.json
	npm install --prefix $* --omit=optional --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@
