"""OpenTelemetry's protocol, OTLP, for the facade's routes and the core's gRPC services alike.

`from_protobuf` and `from_json` read an export of logs, and `events` makes events of its records.
"""
