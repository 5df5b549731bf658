"""Protobuf messages and gRPC stubs of Tallygate, by API version."""
