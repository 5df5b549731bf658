"""Everything that adds records: the group commit and its statements."""
