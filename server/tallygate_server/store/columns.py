"""Column types whose Python value is the same text on every database.

SQLite keeps that text, which its date and JSON functions read. PostgreSQL keeps native types.
"""

from datetime import UTC, date, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql


def instant(moment: datetime) -> str:
    """RFC 3339 in UTC and of fixed width, so that text order is time order."""
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="microseconds") + "Z"


class _Instant(sa.TypeDecorator[str]):
    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else datetime.fromisoformat(value)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else instant(value)


class _Day(sa.TypeDecorator[str]):
    impl = sa.Date
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> date | None:
        return None if value is None else date.fromisoformat(value)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else str(value)


class _Json(sa.TypeDecorator[str]):
    impl = postgresql.JSONB
    cache_ok = True

    def column_expression(self, column: sa.ColumnElement[str]) -> sa.ColumnElement[str]:
        return sa.cast(column, sa.Text)


INSTANT = sa.Text().with_variant(_Instant(), "postgresql")
DAY = sa.Text().with_variant(_Day(), "postgresql")
JSON = sa.Text().with_variant(_Json(), "postgresql")
# Ids compare bytewise: faster, and no change of the system's locales can reorder an index.
ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
