"""Turns the contracts' HTTP routes into gRPC calls.

It refuses only what protobuf cannot express, so there is no rule here for a gRPC caller to
bypass. A client's address is used for its rate limit and goes no further.
"""
