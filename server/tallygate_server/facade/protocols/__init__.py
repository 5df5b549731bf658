"""A module for each protocol, which translates its requests into messages."""
