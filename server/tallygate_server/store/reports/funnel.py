"""How many installations took some steps in order."""

from dataclasses import dataclass

import sqlalchemy as sa

from tallygate_server.store import sql
from tallygate_server.store.reports.engine import counting
from tallygate_server.store.reports.engine.derived import Derived
from tallygate_server.store.reports.engine.facts import Reader
from tallygate_server.store.reports.engine.figures import Figure, distinct
from tallygate_server.store.reports.engine.query import Group, Query
from tallygate_server.store.reports.engine.report import Funnel
from tallygate_server.store.reports.engine.sources import column_name


@dataclass(frozen=True, kw_only=True, eq=False)
class OrderedFunnel(Funnel):
    """An installation reaches a step with its first such event at or after the step before.

    Equal times count as in order, since the events of one request often share a time.
    """

    # An event is a step if any of these fields has the step's name.
    step_fields: tuple[str, ...]
    name: str = "funnel"
    summary: str = "The installations that did each of --steps, in that order by their own clock."
    figures: tuple[Figure, ...] = ()
    step_column: str = "step"
    count_column: str = "installations"
    default_by: tuple[str, ...] = ("step",)
    always_by: tuple[str, ...] = ("step",)
    takes_steps: bool = True

    def count_steps(self, reader: Reader, query: Query) -> list[Group]:
        reached = self._reached(reader, query)
        figures = [distinct(step, f"step_{place}") for place, step in enumerate(query.steps)]
        groups = counting.count(Derived(reader, lambda _: reached), self.source, query, figures)
        return [g._replace(figures=list(zip(query.steps, g.figures, strict=True))) for g in groups]

    def _reached(self, reader: Reader, query: Query) -> sa.Subquery:
        """A row for each step that an installation reached, with its id under `step_N`."""
        names = dict.fromkeys(["installation_id", *query.by, *self.step_fields, "occurred_at"])
        facts = reader.facts(self.source, query, list(names))
        is_a_step = sa.or_(*(facts.c[field].in_(query.steps) for field in self.step_fields))
        wanted = sa.select(facts).where(facts.c.installation_id.is_not(None), is_a_step)
        # SQLite reads the records once for all steps. Citus would gather them on its coordinator.
        events = wanted.cte().prefix_with("NOT MATERIALIZED", dialect="postgresql")
        keys = [column_name(name) for name in query.by]

        steps: list[sa.CTE] = []
        for place in range(len(query.steps)):
            steps.append(self._step(events, keys, query.steps[: place + 1], steps).cte())

        def ids(step: sa.CTE) -> sql.Select:
            own = step.c.installation_id
            absent = sa.case((own.is_(None), own))  # a NULL with the type and collation of an id
            columns = (
                (own if s is step else absent).label(f"step_{n}") for n, s in enumerate(steps)
            )
            return sa.select(*(step.c[key] for key in keys), *columns)

        return sa.union_all(*map(ids, steps)).subquery()

    def _step(
        self, events: sa.CTE, keys: list[str], names: tuple[str, ...], earlier: list[sa.CTE]
    ) -> sql.Select:
        """When each installation reached the last of `names`, as `at_N`, and the steps before."""
        who, time = [events.c[key] for key in ("installation_id", *keys)], events.c.occurred_at
        step = sa.select(*who, sa.func.min(time).label(f"at_{len(earlier)}")).group_by(*who)
        step = step.where(sa.or_(*(events.c[field] == names[-1] for field in self.step_fields)))
        if not earlier:
            return step
        before = earlier[-1]
        times = [before.c[f"at_{place}"] for place in range(len(earlier))]
        # One event must not serve twice, so a step that repeats needs a later time.
        repeats = (time > at for at, name in zip(times, names, strict=False) if name == names[-1])
        return (
            step.add_columns(*(sa.func.min(at).label(at.name) for at in times))
            .join_from(events, before, events.c.installation_id == before.c.installation_id)
            .where(*(events.c[key].is_not_distinct_from(before.c[key]) for key in keys))
            .where(time >= times[-1], *repeats)
        )
