"""How a task is named while it waits or runs."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    RESULT = auto()
    FIELD = auto()
    """The exact field alone, ahead of its result."""
    KNOT = auto()
    PREPARE = auto()
    SCORE = auto()
    SUGGESTION = auto()
    DOWNLOAD = auto()
    OPEN = auto()
    COMPARE = auto()
    SAVE = auto()
    SUMMARY = auto()
    LOCATE = auto()
    BACKGROUND = auto()
    WARM_UP = auto()


@dataclass(frozen=True)
class Slot:
    """Only the latest task of a slot waits. `key` tells apart tasks of one kind that may wait together."""

    kind: Kind
    key: Hashable = None

    def among(self, names: tuple["Kind | Slot", ...]) -> bool:
        """Whether it is one of these slots, or of these kinds. No names at all stand for every slot."""
        return not names or self in names or self.kind in names
