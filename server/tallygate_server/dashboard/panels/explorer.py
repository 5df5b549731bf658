"""Any report, grouped as the visitor chooses."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from tallygate.v1 import outcome_pb2 as pb
from tallygate_server.dashboard import periods
from tallygate_server.dashboard.drawing import wording
from tallygate_server.dashboard.drawing.charts import Chart, Series
from tallygate_server.dashboard.panels.card import Card, Panel
from tallygate_server.dashboard.panels.series import MOST_SERIES, over_time
from tallygate_server.dashboard.panels.tables import MOST_ROWS
from tallygate_server.dashboard.report_calls import Answer, Asker, Row
from tallygate_server.dashboard.selection import Selection
from tallygate_server.refusal import Refusal

_LIMITS = ("20", "100", "1000")


@dataclass(frozen=True)
class Explorer(Panel):
    title: str = field(default="Report", kw_only=True)
    report: str = field(default="", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        # A report that takes steps has a page of its own, with a form for them.
        reports = {name: r for name, r in asker.catalogue.reports.items() if not r.takes_steps}
        usual = max(reports, key=asker.catalogue.has_records)
        report = reports[selection.option("report", reports) or usual]
        by = _listed(selection, "by") or list(report.default_by)
        by = [name for name in by if name != "total"]
        limit = selection.option("limit", _LIMITS) or _LIMITS[0]
        stats = _listed(selection, "stat")
        asked = {"reports": reports, "report": report, "by": by, "stats": stats, "limit": limit}
        form = Card("explorer", report.name, "full", None, asked | {"limits": _LIMITS})
        try:
            answer = await asker.ask(selection, report.name, by, limit=int(limit), stats=stats)
        except Refusal as refusal:  # beside the form, where the visitor can mend the question
            if refusal.reason not in (pb.REASON_INVALID_VALUE, pb.REASON_TOO_COSTLY):
                raise
            return [form, Card("problem", report.name, "full", None, {"message": refusal.message})]

        by, figures = list(answer.columns[: -len(answer.figures)]), answer.figures
        shown = [name for name in figures if any(r[name] is not None for r in answer.rows)]
        rows = [*answer.rows, *answer.rest]
        grains = [name for name in by if name in periods.GRAINS]
        if grains:
            rows.sort(key=lambda row: [row[name] for name in grains], reverse=True)
        table = {
            "by": by,
            "figures": shown or figures,
            "rows": rows[:MOST_ROWS],
            "rest": answer.rest,
            "panel": self,
            "filters": [n for n in by if asker.catalogue.takes(report.name, n)],
        }
        note = f"These are the first {MOST_ROWS:,} rows." if len(rows) > MOST_ROWS else ""
        cards = [form, Card("grid", "Rows", "full", answer, table, not answer.rows, note)]
        if shown and len(grains) == 1 and grains[0] in periods.fitting(selection.days):
            own = asker.periods(selection, report.name, grains[0])
            cards.insert(1, _chart(selection, answer, own, by, shown))
        return cards


def _chart(
    selection: Selection,
    answer: Answer,
    own: Sequence[periods.Period],
    by: Sequence[str],
    figures: Sequence[str],
) -> Card:
    """Lines, since not every figure adds up across groups."""
    figure = wanted if (wanted := selection.option("metric")) in figures else figures[0]
    groups: defaultdict[str, list[Row]] = defaultdict(list)
    for row in answer.rows:
        values = (str(row[name] or "(none)") for name in by if name != own[0].grain)
        groups[", ".join(values) or wording.label(figure)].append(row)
    largest = sorted(groups, key=lambda name: -sum(row[figures[0]] or 0 for row in groups[name]))
    series = [
        Series(name, over_time(answer, figure, own, groups[name]), f"tone-{n}")
        for n, name in enumerate(largest[:MOST_SERIES])
    ]
    drawn = {
        "chart": Chart(figure, own, series),
        "tabs": {wording.label(name): selection.choosing(metric=name).link() for name in figures},
        "chosen_tab": wording.label(figure),
    }
    title = f"{wording.label(figure)} by {own[0].grain}"
    note = f"The {MOST_SERIES} largest groups." if len(groups) > MOST_SERIES else ""
    return Card("chart", title, "full", replace(answer, notes=()), drawn, note=note)


def _listed(selection: Selection, option: str) -> list[str]:
    """Given several times, or once with commas."""
    names = (name.strip() for text in selection.values(option) for name in text.split(","))
    return list(dict.fromkeys(filter(None, names)))
