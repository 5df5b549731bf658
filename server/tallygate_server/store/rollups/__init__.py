"""Rollups: tables of counts that reports read in place of the records that they stand for.

A day's records are rolled up in slices, in order of receipt, and a report reads whatever lies
beyond the day's last slice from the records themselves. So rollups only ever save time.

They stay exact because every change to the records leaves a mark, in its own transaction. A mark
spoils the slices of its day that reach as far as the changed records. No report reads a spoiled
slice, and a mark is cleared only after the slices that it spoils.
"""
