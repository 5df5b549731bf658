"""Tells the operator, once, when something needs attention and when it no longer does.

A `Condition` finds trouble. A `Watch` records the findings in a `Ledger`, and a `Courier` posts
the notices that the ledger owes. There are two ledgers, and they differ only in their `Shelf`:
one in the database for what it shows, and one in `data_dir` for the spool and the disk.
"""
