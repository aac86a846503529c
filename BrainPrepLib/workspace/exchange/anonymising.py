"""What the reader chooses for an anonymised copy, before it is written."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.exchange.anonymise.export import free_text
from BrainPrepLib.study.exchange.anonymise.reviews import FreeText


@dataclass
class AnonymisingDraft:
    out: Path
    accepted: bool = False
    with_scans: bool = False
    key: Path | None = None
    confirmed: set[str] = field(default_factory=set)
    """The texts that the reader has ticked. All others stay behind."""
    found: FreeText = field(default_factory=lambda: FreeText([], []))
    problem: str = ""

    def read(self) -> None:
        """Find the readers' names and the comments of the chosen cases."""
        try:
            self.found, self.problem = free_text(self.out, accepted=self.accepted), ""
        except InputError as error:
            self.found, self.problem = FreeText([], []), str(error)
        self.confirm(self.confirmed)

    def confirm(self, texts: Iterable[str]) -> None:
        self.confirmed = set(texts) & self.found.texts
