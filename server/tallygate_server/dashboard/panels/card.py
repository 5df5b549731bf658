"""What every panel has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from tallygate_server.dashboard.catalogue import Catalogue
from tallygate_server.dashboard.report_calls import Answer, Asker
from tallygate_server.dashboard.selection import Selection

Width = Literal["third", "half", "full"]


@dataclass(frozen=True)
class Card:
    """A panel with its figures, which `templates/cards/<template>.html` draws from `drawn`."""

    template: str
    title: str
    width: Width
    answer: Answer | None
    drawn: Mapping[str, Any] = field(default_factory=dict)
    is_empty: bool = False
    note: str = ""


@dataclass(frozen=True)
class Panel(ABC):
    title: str
    report: str
    width: Width = field(default="half", kw_only=True)
    # The page that a click on a value filters, if not this one.
    page: str = field(default="", kw_only=True)
    note: str = field(default="", kw_only=True)

    def has_records(self, catalogue: Catalogue) -> bool:
        return catalogue.has_records(self.report)

    @abstractmethod
    async def load(self, asker: Asker, selection: Selection) -> Sequence[Card]: ...

    def card(self, template: str, answer: Answer, *, is_empty: bool, **drawn: Any) -> Card:
        drawn |= {"panel": self}
        return Card(template, self.title, self.width, answer, drawn, is_empty, self.note)

    def link_to(self, selection: Selection, values: Mapping[str, str | None]) -> str:
        return (selection.on_page(self.page) if self.page else selection).filtered(values).link()
