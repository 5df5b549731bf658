"""Pure functions from a message to a row, a module for each protocol.

A rule refuses what its contract forbids or what cannot be attributed. It never loses a
record over a descriptive field: that is bucketed as `unknown`, or left out.
"""
