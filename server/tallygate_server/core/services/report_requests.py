"""Turns a report request into a query, or explains what is wrong with it."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta

from tallygate.v1 import outcome_pb2 as pb
from tallygate.v1 import report_pb2
from tallygate_server.core.rules.fields import Receipt, repaired
from tallygate_server.core.rules.vocabulary import UNKNOWN, Vocabulary
from tallygate_server.refusal import Refusal
from tallygate_server.store.reports import REPORTS
from tallygate_server.store.reports.engine.query import PROPERTY, Filter, Query
from tallygate_server.store.reports.engine.report import Report
from tallygate_server.store.reports.engine.sources import Dimension

_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3]):[0-5]\d:[0-5]\d", re.ASCII)
_LENGTH = re.compile(r"([1-9]\d{0,6})([dw])", re.ASCII)
_CONDITION = re.compile(r"(.+?)(!=|=|~)(.*)", re.DOTALL)
# Far above any real question, and below what a database refuses as too large a statement.
_MOST = {"by": 24, "stats": 8, "steps": 12, "filters": 200}
_LONGEST_PROPERTY = 200
_DEEPEST_PROPERTY = 32

# For each field, the values given with each of =, != and ~.
_Conditions = dict[str, defaultdict[str, list[str]]]


def day_range(since: str, until: str) -> tuple[str, str]:
    """Checks both ends. An empty one is open."""
    last = _day(until or "9999-12-31", "until")
    if length := _LENGTH.fullmatch(since):
        days = int(length[1]) * (7 if length[2] == "w" else 1)
        since = days_before(until or Receipt.now().day, days - 1)
    first = _day(since or "0001-01-01", "since")
    if first > last:
        raise _invalid("since", f"since ({first}) is after until ({last})")
    return first.isoformat(), last.isoformat()


def days_before(day: str, days: int) -> str:
    first = date.fromisoformat(day)
    return (first - timedelta(min(days, first.toordinal() - 1))).isoformat()


def filter_names(report: Report) -> tuple[str, ...]:
    return (*report.filters, "view") if report.views else report.filters


def understand(
    request: report_pb2.RunReportRequest, today: str, vocabulary: Vocabulary
) -> tuple[Report, Query]:
    filter_count = len(request.filters) + len(request.where)
    sizes = len(request.by), len(request.stats), len(request.steps), filter_count
    for (field, most), size in zip(_MOST.items(), sizes, strict=True):
        if size > most:
            raise _invalid(field, f"a report takes {most} values of {field} at most")
    conditions = _conditions(request)
    report = _report(request.name, conditions)
    since, until = day_range(request.since or report.default_length, request.until or today)
    if (longest := report.longest_range_days) and since < days_before(until, longest):
        raise _invalid("since", f"{report.name} covers {longest:,} days at most")

    for name in conditions:
        _require_field(report, name, filter_names(report), "filters", "filters by")
    view = conditions.pop("view", None)
    filters = [
        _filter(name, report.source.dimension(name), given, vocabulary)
        for name, given in conditions.items()
    ]
    by = report.default_by
    if view and view != {"=": [""]}:
        by = _apply_view(report, view, filters)
    if request.by:
        by = () if request.by == ["total"] else tuple(map(_field_name, request.by))
        for name in by:
            _require_field(report, name, report.dimensions, "by", "groups by total alone, or by")
    by = tuple({report.source.usual_name(name): name for name in by + report.always_by}.values())
    stats = _stats(report, request.stats)
    until_time = _until_time(report, request.until_time)
    steps = _steps(report, request.steps)
    return report, Query(since, until, by, tuple(filters), stats, request.limit, until_time, steps)


def require_known_apps(query: Query, known: Sequence[str]) -> None:
    """A mistyped name would otherwise read as an app that nobody uses."""
    for name in (name for each in query.filters if each.field == "app" for name in each.equal):
        if name and name not in known:
            hint = f"try {', '.join(known[:20])}" if known else "make one with tallygate app create"
            raise Refusal(pb.REASON_NOT_FOUND, f"there is no app {name[:40]!r}; {hint}", "filters")


def _conditions(request: report_pb2.RunReportRequest) -> _Conditions:
    given = [(name, "=", value) for name, value in sorted(request.filters.items())]
    for text in request.where:
        if not (parts := _CONDITION.fullmatch(text)):
            message = f"a condition is written KEY=VALUE, KEY!=VALUE or KEY~TEXT, not {text[:40]!r}"
            raise _invalid("where", message)
        given.append((parts[1], parts[2], parts[3]))
    conditions: _Conditions = {}
    for name, operator, value in given:
        of_field = conditions.setdefault(_field_name(name), defaultdict(list))
        of_field[operator].append(repaired(value))
    return conditions


def _report(name: str, conditions: _Conditions) -> Report:
    if (report := REPORTS.get(name)) is None:
        message = f"there is no report {name[:40]!r}; try {', '.join(REPORTS)}"
        raise Refusal(pb.REASON_NOT_FOUND, message, "name")
    given = {field for field, values in conditions.items() if any(values.get("=", ()))}
    for variant in (*report.variants, report):
        if given.issuperset(variant.needs):
            return variant
    raise _invalid("filters", f"{name} needs a value for {' and '.join(report.needs)}")


def _filter(
    name: str, dimension: Dimension, given: defaultdict[str, list[str]], vocabulary: Vocabulary
) -> Filter:
    def as_stored(text: str) -> str | None:
        if dimension.vocabularies and text.strip().lower() == UNKNOWN:
            return UNKNOWN
        listed = (vocabulary[allowlist].find(text) for allowlist in dimension.vocabularies)
        return dimension.fold(next(filter(None, listed), text)) if text else None

    equal, unequal = (tuple(map(as_stored, given[operator])) for operator in ("=", "!="))
    return Filter(name, equal, tuple(given["~"]), unequal)


def _apply_view(
    report: Report, given: defaultdict[str, list[str]], filters: list[Filter]
) -> tuple[str, ...]:
    """Adds the view's filters, and returns its grouping."""
    if set(given) != {"="} or len(set(given["="])) > 1:
        raise _invalid("filters", "view takes one value, with =")
    if (name := given["="][0]) not in report.views:
        raise _invalid("filters", f"view is {', '.join(report.views)}; not {name[:40]!r}")
    view = report.views[name]
    for each in filters:
        kept = view.keeps.get(each.field)
        if kept and (kept in each.unequal or set(each.equal) - {kept}):
            raise _invalid("filters", f"the view {name} keeps only {each.field} {kept}")
    filters += (Filter(field, (value,)) for field, value in view.keeps.items())
    return view.by


def _stats(report: Report, names: Iterable[str]) -> tuple[str, ...]:
    stats = tuple(dict.fromkeys(map(_field_name, names)))
    if stats and not report.takes_stats:
        raise _invalid("stats", f"{report.name} takes no stats")
    for name in stats:
        _require_field(report, name, (), "stats", "takes stats of")
    return stats


def _steps(report: Report, names: Sequence[str]) -> tuple[str, ...]:
    steps = tuple(repaired(name).strip() for name in names)
    if steps and not report.takes_steps:
        raise _invalid("steps", f"{report.name} takes no steps")
    if report.takes_steps and not (steps and all(steps)):
        raise _invalid("steps", f"{report.name} needs steps: event names in order, such as a,b,c")
    return steps


def _until_time(report: Report, text: str) -> str:
    if text and "hour" not in report.dimensions:
        raise _invalid("until_time", f"{report.name} counts whole days, so it takes no until_time")
    if text and not _TIME.fullmatch(text):
        raise _invalid("until_time", f"until_time must be written HH:MM:SS, not {text[:40]!r}")
    return text


def _day(text: str, field: str) -> date:
    try:
        if _DAY.fullmatch(text):
            return date.fromisoformat(text)
    except ValueError:
        pass
    also = ", or a length such as 7d" if field == "since" else ""
    raise _invalid(field, f"{field} must be a day written YYYY-MM-DD{also}, not {text[:40]!r}")


def _field_name(text: str) -> str:
    """A property's key is the client's own, and is taken as it is written."""
    name = text.strip()
    return repaired(name) if name.startswith(PROPERTY) else name.replace("-", "_")


def _require_field(
    report: Report, name: str, allowed: Sequence[str], field: str, lead: str
) -> None:
    takes_properties = report.source.properties is not None
    if takes_properties and name.startswith(PROPERTY) and name != PROPERTY:
        if len(name) > _LONGEST_PROPERTY or name.count(".") > _DEEPEST_PROPERTY:
            raise _invalid(field, f"{name[:40]!r} is too long for the name of a property")
    elif name not in allowed and report.source.usual_name(name) not in allowed:
        choices = ", ".join((*allowed, f"{PROPERTY}KEY") if takes_properties else allowed)
        close = difflib.get_close_matches(name[:40], allowed, 1, 0.75)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise _invalid(field, f"{report.name} {lead} {choices}; not {name[:40]!r}{hint}")


def _invalid(field: str, message: str) -> Refusal:
    return Refusal(pb.REASON_INVALID_VALUE, message, field)
