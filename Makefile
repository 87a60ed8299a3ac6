PYTHON ?= python3
BIN := .venv/bin
CHARGER := tests/support/charger

.PHONY: demo test lint bench

demo: .venv/demo.stamp
	$(BIN)/regfleet demo

test: .venv/dev.stamp $(if $(shell command -v npm),$(CHARGER)/node_modules)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers stay out of .venv. Some rows need Mosquitto and PostgreSQL; GROUPS=dispatch runs one group.
bench: build/bench/stamp
	build/bench/bin/python -m benchmarks $(GROUPS)

build/bench/stamp: pyproject.toml benchmarks/peers.txt
	$(PYTHON) -m venv build/bench
	build/bench/bin/pip install --quiet --editable ".[demo,postgres]" pytest --requirement benchmarks/peers.txt
	touch $@

.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# The OCPP tests' charger. Without npm they skip.
$(CHARGER)/node_modules: $(CHARGER)/package.json
	npm install --prefix $(CHARGER) --no-package-lock --ignore-scripts --no-audit --no-fund
	touch $@
