PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Real SDKs for the tests that cannot live in the environment itself. Node's are optional.
SDKS := .venv/sdks/posthog5 $(if $(shell command -v npm),.venv/sdks/node/node_modules)
# The last release's API, kept as a file so that a clone without history is checked too.
# To move it on, run in a release's checkout: buf build --exclude-source-info -o THIS_FILE
RELEASED_PROTOS := proto/released.binpb
PROTOC = $(BIN)/python -m grpc_tools.protoc -Iproto \
	--plugin=$(BIN)/protoc-gen-mypy --plugin=$(BIN)/protoc-gen-mypy_grpc \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) \
	proto/tallygate/v1/*.proto

.PHONY: run test test-slow lint gen bench

run: $(READY)
	@exec $(BIN)/tallygate serve $(ARGS)

test: $(READY)-dev $(SDKS)
	$(BIN)/pytest $(or $(ARGS),-n auto -m 'not slow')

test-slow: $(READY)-dev $(SDKS)
	$(BIN)/pytest -n auto -m slow

lint: $(READY)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/buf breaking --against $(RELEASED_PROTOS)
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

.venv/sdks/posthog5: tests/apps/sdks/posthog5.txt | $(READY)-dev
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-deps --target $@ -r $<

.venv/sdks/node/node_modules: tests/apps/sdks/package.json tests/apps/sdks/package-lock.json
	mkdir -p $(@D) && cp $^ $(@D)
	npm ci --prefix $(@D) --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
