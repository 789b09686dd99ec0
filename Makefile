PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test bench lint docs venv pins

demo: $(READY)
	$(BIN)/python -m client._cli.demo out

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

# Ours beside the peers, on one thread. Let nothing else run meanwhile.
bench: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.startup
	$(BIN)/python -m benchmarks.faults

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python docs/chains.py
	$(BIN)/python docs/tools/reference.py
	$(BIN)/mkdocs build
	@echo "open build/site/index.html"

venv: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@echo "compiling the kernels, once"
	@$(BIN)/python -m compileall -q client gadgets reconserver
	@$(BIN)/python -c 'from gadgets._engine.registry import warm_up; warm_up()'
	touch $@

# Pin the newest versions that we and our extras need, as found in an empty environment.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --disable-pip-version-check -e '.[bench,dask,dev]'
	build/pins/bin/python -m pip list --format=freeze --exclude-editable --exclude pip > constraints.txt
	rm -r build/pins
