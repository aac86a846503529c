"""The order in which a worklist is gone through. A visit's series stay together, the anchor first."""

from collections.abc import Callable, Sequence

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist

FILTERS: dict[str, Callable[[Item, str], bool]] = {
    "all": lambda item, reader: True,
    "unrated": lambda item, reader: not item.review.rating_by(reader),
    "flagged": lambda item, reader: bool(item.problems),
}


class Listing:
    """It stays put once it is made, so that Next does not jump about as results come in."""

    def __init__(
        self, worklist: Worklist | None = None, shown: str = "all", reader: str = "", *, worst_first: bool = False
    ) -> None:
        groups: list[list[Item]] = []
        if worklist is not None:
            by_time = {name: number for number, name in enumerate(worklist.visits)}
            firsts = {series[0].case.name: series for series in map(worklist.series_of, worklist.items)}
            groups = [firsts[name] for name in sorted(firsts, key=lambda name: by_time.get(name, len(by_time)))]
        self.groups = [group for group in groups if any(FILTERS[shown](item, reader) for item in group)]
        if worst_first:
            self.groups.sort(key=lambda group: min(item.badness for item in group))
        self.items = [item for group in self.groups for item in group]
        self.rows: list[tuple[Sequence[Item], Item | None]] = [
            (group, item) for group in self.groups for item in ([None, *group] if len(group) > 1 else group)
        ]
        """Each with its visit's series. A visit's own row has no item."""
        self._groups = {id(item): number for number, group in enumerate(self.groups) for item in group}
        self._rows = {id(item): number for number, (_, item) in enumerate(self.rows) if item is not None}

    def position(self, item: Item | None) -> int | None:
        """Among `groups`."""
        return self._groups.get(id(item))

    def row(self, item: Item | None) -> int | None:
        return self._rows.get(id(item))

    def after(self, item: Item | None, count: int) -> list[Item]:
        """Whole visits, until there are at least so many cases."""
        position, found = self.position(item), list[Item]()
        for group in self.groups[0 if position is None else position + 1 :][:count]:
            found += group if len(found) < count else []
        return found
