"""History: the totals of days whose records retention has deleted. It holds no id.

A day is *closed* just before its first record is deleted. History keeps two things of it.

*Sums*, such as events, are kept by day. They count exactly the records within the ledger's
`Mark`, and a report adds the records outside it. The mark moves over a record before retention
deletes it, so a record that comes late is counted once too.

*Snapshots* hold what cannot be added up, such as distinct installations. One is taken of each day,
week and month when its first day is closed. It says how many records it saw, so a report can tell
from the sums whether it still holds.
"""
