"""Periods, open properties and text, with the same result on every database."""

import json
from collections.abc import Callable

import sqlalchemy as sa

from tallygate_server.store.columns import ID
from tallygate_server.store.sql import Expression, either


def flag(condition: sa.ColumnElement[bool]) -> Expression:
    return sa.case((condition, sa.literal_column("1")), else_=sa.literal_column("0"))


def lowered(text: Expression) -> Expression:
    # As an ID, so that PostgreSQL lowers only ASCII, like SQLite.
    return sa.func.lower(sa.cast(text, ID), type_=sa.Text)


def contains(text: Expression, part: str) -> sa.ColumnElement[bool]:
    """In either letter case."""
    both = lowered(text), lowered(sa.literal(part))
    return either(on_sqlite=sa.func.instr(*both), on_postgresql=sa.func.strpos(*both)) > 0


def week_of(day: Expression) -> Expression:
    """Its Monday."""
    monday = sa.func.date_trunc("week", sa.cast(day, sa.DateTime))
    return either(
        on_sqlite=sa.func.date(day, "weekday 0", "-6 days"),
        on_postgresql=sa.func.to_char(monday, "YYYY-MM-DD"),
    )


def month_of(day: Expression) -> Expression:
    return either(
        on_sqlite=sa.func.substr(day, 1, 7),
        on_postgresql=sa.func.to_char(sa.cast(day, sa.DateTime), "YYYY-MM"),
    )


def day_number(day: Expression) -> Expression:
    """What Python's `date.toordinal` gives."""
    return either(
        on_sqlite=sa.cast(sa.func.julianday(day) - sa.literal_column("1721424.5"), sa.Integer),
        on_postgresql=day.op("-")(sa.literal_column("DATE '0001-01-01' + 1")),
    )


def hour_of(time: Expression) -> Expression:
    return sa.func.substr(time, 1, 13, type_=sa.Text) + ":00"


def time_of(table: sa.Table, client_time: str | None = None) -> Expression:
    """`YYYY-MM-DDTHH:MM:SS`, by the client's clock if the record's day goes by it, else by ours."""

    def written(instant: Expression) -> Expression:
        in_utc = sa.func.timezone("UTC", instant)
        text = either(
            on_sqlite=sa.func.substr(instant, 1, 19),
            on_postgresql=sa.func.to_char(in_utc, 'YYYY-MM-DD"T"HH24:MI:SS'),
        )
        return sa.type_coerce(text, sa.Text)

    if client_time is None:
        return written(table.c.received_at)
    claimed = table.c[client_time]
    claimed_day = either(
        on_sqlite=sa.func.substr(claimed, 1, 10),
        on_postgresql=sa.cast(sa.func.timezone("UTC", claimed), sa.Date),
    )
    return written(sa.case((claimed_day == table.c.day, claimed), else_=table.c.received_at))


def property_text(column: Expression, key: str) -> Expression:
    """A text as it is, and any other value as JSON. An empty text counts as no value."""

    def at(*path: str) -> Expression:
        document, place = _in_sqlite(column, path)
        # With two paths SQLite answers `[null,value]`, which is its one way to leave JSON as is.
        written = sa.func.substr(sa.func.json_extract(document, "$[0]", place), len("[null,") + 1)
        extracted = sa.func.json_extract(document, place, type_=sa.Text)
        on_sqlite = sa.case(
            {"text": extracted, "null": sa.null(), "true": "true", "false": "false"}
            # The concatenation makes plain text, which is not nested in the answer as JSON.
            | dict.fromkeys(("integer", "object", "array"), extracted.concat("")),
            value=sa.func.coalesce(sa.func.json_type(document, place), "null"),
            else_=sa.func.rtrim(written, "]"),
        )
        on_postgresql = sa.func.jsonb_extract_path_text(column, *path)
        return either(on_sqlite=on_sqlite, on_postgresql=on_postgresql)

    return sa.func.nullif(_flat_or_nested(at, key), "", type_=sa.Text)


def property_number(column: Expression, key: str) -> Expression:
    """NULL unless the property is a JSON number."""

    def at(*path: str) -> Expression:
        document, place = _in_sqlite(column, path)
        is_number = sa.func.json_type(document, place).in_(["integer", "real"])
        member = sa.func.jsonb_extract_path(column, *path)
        return either(
            on_sqlite=sa.case(
                (is_number, sa.cast(sa.func.json_extract(document, place), sa.Double))
            ),
            on_postgresql=sa.case(
                (sa.func.jsonb_typeof(member) == "number", sa.cast(member, sa.Double))
            ),
        )

    return _flat_or_nested(at, key)


def _flat_or_nested(at: Callable[..., Expression], key: str) -> Expression:
    """`a.b` is a key with a dot in it, or else the member `b` of the object `a`."""
    return sa.func.coalesce(at(key), at(*key.split("."))) if "." in key else at(key)


def _in_sqlite(column: Expression, path: tuple[str, ...]) -> tuple[Expression, str]:
    """A document and a path into it. SQLite matches a key as it is written, escapes and all."""
    keys = [json.dumps(key, ensure_ascii=False)[1:-1] for key in path]
    if any('"' in key for key in keys):  # a path cannot hold a quotation mark in any form
        column = sa.func.replace(sa.func.replace(column, "\\\\", "\\u005c"), '\\"', "\\u0022")
        keys = [key.replace("\\\\", "\\u005c").replace('\\"', "\\u0022") for key in keys]
    return column, "$" + "".join(f'."{key}"' for key in keys)
