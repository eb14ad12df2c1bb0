# Every target sets up what it needs in .venv. It takes Python 3.11 or later, and Rust.
PYTHON ?= python3
BIN := .venv/bin
export PYO3_PYTHON := $(abspath $(BIN))/python
SOURCES := pyproject.toml Cargo.toml Cargo.lock $(shell find rust -type f)

.PHONY: demo test lint docs outputs bench clean

demo: .venv/built
	$(BIN)/python examples/demo.py

test: .venv/built .venv/with-test
	cargo test --release --locked --quiet --workspace
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

lint: .venv/built .venv/with-test .venv/with-lint
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/check-jsonschema --builtin-schema github-workflows .github/workflows/wheels.yml
	$(BIN)/check-jsonschema --builtin-schema citation-file-format --default-filetype yaml CITATION.cff
	cargo fmt --check
	cargo clippy --workspace --all-targets --locked -- -D warnings

docs: .venv/built .venv/with-docs
	$(BIN)/mkdocs build --strict

outputs: .venv/built .venv/with-test
	$(BIN)/python tests/manual.py

bench: .venv/built .venv/with-bench .venv/with-dask
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv site target pyframework/quietmc/_core.*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q pyframework/quietmc pyframework/quietmc/plugins/
	touch $@

# Installing the extra through pip would build the package again.
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@
