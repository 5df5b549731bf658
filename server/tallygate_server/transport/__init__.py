"""HTTP, gRPC and TLS, as every process needs them. Nothing here knows a protocol or a table."""
