"""Keeps what is private out of every kind of record, and tells what it changed.

`scrubbing` is a link to the folder in tallygate-emit that holds the rules, so that both packages
are built from one source. The rest of this package is what only the gateway needs.
"""

from tallygate_server.core.privacy.changes import Change, Changes
from tallygate_server.core.privacy.records import Privacy

__all__ = ["Change", "Changes", "Privacy"]
