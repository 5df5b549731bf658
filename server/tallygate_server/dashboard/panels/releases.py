"""Whether a release broke something."""

import asyncio
from dataclasses import dataclass, field, replace

from tallygate_server.dashboard.panels.card import Card, Panel, Width
from tallygate_server.dashboard.panels.tables import FEW_ROWS
from tallygate_server.dashboard.report_calls import Asker, Row
from tallygate_server.dashboard.selection import Selection

_NEWEST_RELEASES = 20
_MOST_WARNINGS = 3
_METHOD = (
    "Risk compares a release's chance of failing with that of the one before, after equal use,"
    " since an older release has had longer to fail. A verdict of worse or better needs the whole"
    " 90% interval on one side of\N{NO-BREAK SPACE}1."
)


@dataclass(frozen=True)
class Releases(Panel):
    """Each release with its verdict, and what is new in those that are worse."""

    # The report of what each release is the first to have, and the word for its rows.
    news: str
    trouble: str
    # What `page` calls a version.
    version_filter: str
    # What a release is of, where a page has several kinds.
    product: str = ""
    width: Width = field(default="full", kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        answer = await asker.ask(selection, self.report, ["version"])
        # The report explains its test by the names of columns, which this table does not show.
        answer = replace(answer, notes=[note for note in answer.notes if "_" not in note])
        newest_first = answer.rows[::-1]
        worse = _worse(answer.rows)
        rows = newest_first[:_NEWEST_RELEASES]
        rows += [row for row in worse if row not in rows]
        table = self.card("releases", answer, is_empty=not rows, rows=rows)
        more = f" The CSV has all {len(answer.rows):,}." if len(rows) < len(answer.rows) else ""
        table = replace(table, note=_METHOD + more)
        news = await asyncio.gather(*(self._new_in(asker, selection, row) for row in worse))
        return [table, *news]

    async def _new_in(self, asker: Asker, selection: Selection, release: Row) -> Card:
        version = release["version"]
        answer = await asker.ask(selection, self.news, ["version"], {"version": version})
        figures = asker.catalogue.reports[self.news].figures
        drawn = {
            "panel": self,
            "by": [name for name in answer.columns if name not in ("version", *figures)],
            "figures": figures,
            "rows": answer.rows[:FEW_ROWS],
            "release": release,
        }
        title = f"{self.trouble.capitalize()} that are new in {version}"
        return Card("news", title, "full", answer, drawn)


@dataclass(frozen=True)
class BadReleases(Panel):
    """A warning for each release that is worse than the one before, or nothing."""

    title: str = field(default="Releases", kw_only=True)
    releases: Releases = field(kw_only=True)

    async def load(self, asker: Asker, selection: Selection) -> list[Card]:
        # Unfiltered, as on the page that it leads to.
        rows = (await asker.ask(replace(selection, filters=()), self.report, ["version"])).rows
        better = {row["compared_with"]: row for row in rows if row["verdict"] == "better"}
        warnings = (
            {"row": row, "better": better.get(row["version"]), "of": self.releases}
            for row in _worse(rows)
        )
        return [Card("warning", self.title, "full", None, drawn) for drawn in warnings]


def warning_of(releases: Releases) -> BadReleases:
    return BadReleases(releases.report, releases=releases)


def _worse(rows: list[Row]) -> list[Row]:
    return [row for row in reversed(rows) if row["verdict"] == "worse"][:_MOST_WARNINGS]
