from collections import Counter

from tests.harness.processes import eventually

# What the recorded bodies and the SDKs' programs hold of a made-up person, and must not be kept.
PRIVATE = (
    *("ada@example", "ada%40example", "Ada Example", "/home/ada", "notes.txt", "adas-laptop"),
    *("example.test", "/invoices/42", "0123456789abcdef0123456789abcdef", "example-co"),
)


def private_in_files(gateway):
    """What of `PRIVATE` is in the database's file, the spool, or the log."""
    files = [path for path in gateway.folder.rglob("*") if path.is_file()]
    assert any(path.name == "stderr" for path in files)
    kept = b"".join(path.read_bytes() for path in files)
    return [value for value in PRIVATE if value.encode() in kept]


class Counts:
    """How a route's outcomes grow, by outcome and reason."""

    def __init__(self, gateway, route):
        self._gateway, self._route = gateway, route
        self._before = self._now()

    def reach(self, **expected):
        """Each keyword is an outcome, or the reason of a rejection or a drop."""
        eventually(lambda: all(self._grown()[key] >= count for key, count in expected.items()))
        assert {key: self._grown()[key] for key in expected} == expected

    def _grown(self):
        return self._now() - self._before

    def _now(self):
        outcomes = self._gateway.report("outcomes", by=["outcome"], route=self._route)
        reasons = self._gateway.report("rejections", by=["reason"], route=self._route)
        return Counter({next(iter(row.values())): row["count"] for row in outcomes + reasons})
