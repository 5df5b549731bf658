"""How names, numbers and days are written on a page."""

from datetime import date

from tallygate_server.dashboard.conditions import PROPERTY
from tallygate_server.dashboard.periods import Period

Number = int | float | None

_LABELS = {
    "arch": "Architecture",
    "compared_with": "Against",
    "error_share": "Had an error",
    "first_day": "First seen",
    "error_category": "Category",
    "failure_class": "Class",
    "failure_step": "Step",
    "median_ms": "Median",
    "name": "Event",
    "os": "OS",
    "os_version": "OS version",
    "p95_ms": "p95",
    "sdk": "SDK",
    "success_rate": "Success",
}


def label(name: str) -> str:
    if name.startswith(PROPERTY):
        return name
    return _LABELS.get(name) or name.replace("_", " ").capitalize()


def is_share(figure: str) -> bool:
    return figure == "share" or figure.endswith(("_rate", "_share"))


def is_duration(figure: str) -> bool:
    return figure.endswith("_ms")


def is_stat(figure: str) -> bool:
    return figure.endswith(("_sum", "_median", "_p95")) or "ratio" in figure.split("_")


def is_count(figure: str) -> bool:
    return not (is_share(figure) or is_duration(figure) or is_stat(figure))


def number(value: Number | str, figure: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, str):
        return value
    if is_stat(figure) and abs(value) < 1000:
        return f"{value:.4g}"
    if is_share(figure):
        return f"{value:.1%}"
    return _duration(value) if is_duration(figure) else f"{value:,.0f}"


def short_number(value: Number, figure: str = "", *, exact_below: int = 1000) -> str:
    """For where room is scarce: 12.3k, 50%, 5m."""
    if value is not None and (is_count(figure) or is_stat(figure)) and value >= exact_below:
        for size, suffix in ((10**9, "B"), (10**6, "M"), (10**3, "k")):
            if value >= size * 0.9995:
                return f"{value / size:.3g}{suffix}"
    return number(value, figure).replace(".0%", "%").removesuffix(" 0s").removesuffix(" 0m")


def change(now: Number, before: Number, figure: str) -> tuple[int, str]:
    """Its direction and its size. A share moves by points, and nothing is a multiple of zero."""
    if now is None or before is None or not (before or is_share(figure)):
        return 0, ""
    direction = (now > before) - (now < before)
    if is_share(figure):
        return direction, f"{abs(now - before) * 100:.1f} pts"
    size = abs(now - before) / before
    return direction, f"{size:.1%}" if 0 < size < 0.1 else f"{size:,.0%}"


def day(when: date) -> str:
    return f"{when.day} {when:%b}"


def period(since: date, until: date) -> str:
    last = f"{day(until)} {until.year}"
    if since == until:
        return last
    first = day(since) if since.year == until.year else f"{day(since)} {since.year}"
    return f"{first} \N{EN DASH} {last}"


def on_axis(when: Period, *, among_days: int) -> str:
    if when.grain == "hour" and (when.start.hour or among_days == 1):
        return f"{when.start:%H:%M}"
    if when.grain == "month" or among_days > 400:
        return f"{when.start:%b %Y}"
    return day(when.start)


def in_full(when: Period) -> str:
    start = when.start
    return {
        "hour": f"{start:%a} {day(start)}, {start:%H:%M}",
        "day": f"{start:%a} {day(start)} {start.year}",
        "week": f"Week of {day(start)} {start.year}",
        "month": f"{start:%B %Y}",
    }[when.grain]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _duration(ms: float) -> str:
    if 0 < ms < 1000:
        return f"{ms:.0f}ms"
    minutes, seconds = divmod(round(ms / 1000), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours:,}h {minutes}m"
    return f"{minutes}m {seconds}s" if minutes else f"{seconds}s"
