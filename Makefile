BIN := .venv/bin
# torch comes first and pinned: left to itself, pip may fetch gigabytes of CUDA libraries.
TORCH ?= torch==2.13.0

.PHONY: demo test lint bench

demo: .venv/.package
	$(BIN)/gprisk assess examples/opamp/opamp.toml

test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	for name in sweep fits paths startup memory batches; do \
	    $(BIN)/python -m benchmarks.$$name || exit; done
	$(BIN)/python -m benchmarks.curves --parts speed

.venv/.package: pyproject.toml
	test -x $(BIN)/python || python3 -m venv .venv
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e .
	touch $@

.venv/.%: .venv/.package
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
