"""What a page declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tallygate_server.dashboard.panels.card import Panel
from tallygate_server.dashboard.selection import Selection


@dataclass(frozen=True, kw_only=True)
class Page:
    path: str
    title: str
    summary: str
    panels: Sequence[Panel] = ()
    # The sources of its records (see source.proto). Until one has any, it is not in the navigation.
    sources: Sequence[str] = ()
    # Whether to leave out the panels whose source has never had a record.
    omits_unsent: bool = False
    # The page under which the navigation has it, if it has no place of its own there.
    parent: str = ""
    # The filter whose value the page is about.
    subject: str = ""
    # Its own parameters, which are not filters.
    options: Sequence[str] = ()
    # Each takes one value, and has this one unless the visitor gives another.
    default_filters: Mapping[str, str] = field(default_factory=dict)
    # Named sets of filters, of which one is in force at a time.
    views: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def in_each_view(self, selection: Selection) -> dict[str, Selection]:
        switched = {name for view in self.views.values() for name in view}
        rest = selection.without(each for each in selection.filters if each.name in switched)
        return {title: rest.filtered(view) for title, view in self.views.items()}
