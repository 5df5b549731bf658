PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PROTOC = $(BIN)/python -m grpc_tools.protoc -Iproto \
	--plugin=$(BIN)/protoc-gen-mypy --plugin=$(BIN)/protoc-gen-mypy_grpc \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) \
	proto/tallygate/v1/*.proto

.PHONY: run test test-slow lint gen bench

run: $(READY)
	@exec $(BIN)/tallygate serve $(ARGS)

test: $(READY)-dev
	$(BIN)/pytest $(or $(ARGS),-n auto -m 'not slow')

test-slow: $(READY)-dev
	$(BIN)/pytest -n auto -m slow

lint: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	@fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(call PROTOC,$$fresh) && \
		diff -r -x __pycache__ -x __init__.py -x py.typed "$$fresh" gen || \
		{ echo "gen/ is stale: run 'make gen'"; exit 1; }

gen: $(READY)-dev
	rm -f gen/tallygate/v1/*_pb2*
	$(call PROTOC,gen)

bench: $(READY)-dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	@touch $@

$(READY)-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]' -e client
	@touch $@ $(READY)
