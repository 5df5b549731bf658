"""The kinds of record: a module for each protocol, with its rules and its declarations.

A rule refuses what its contract forbids or what cannot be attributed. It never loses a
record over a descriptive field: that is bucketed as `unknown`, or left out.
"""

from tallygate_server.core.kinds import analytics, apps, axonflow, lowkey

KINDS = (*axonflow.KINDS, *lowkey.KINDS, *analytics.KINDS, *apps.KINDS)
