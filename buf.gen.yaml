# Makes Go stubs in stubs/tallygate/v1: run `buf generate`. docs/grpc.md has Node and Python too.
version: v2
# The .proto files name no Go package, since the stubs will live in your module. Managed mode adds
# one. They form a single package, so the prefix appears in no import and need not match yours.
managed:
  enabled: true
  override:
    - file_option: go_package_prefix
      value: stubs
plugins:
  - local: protoc-gen-go
    out: stubs
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: stubs
    opt: paths=source_relative
