"""Times as commands and alerts show them."""

from datetime import datetime


def to_the_second(utc: datetime) -> str:
    return f"{utc:%Y-%m-%dT%H:%M:%SZ}"
