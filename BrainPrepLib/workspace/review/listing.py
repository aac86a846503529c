"""The order in which a worklist is gone through. A visit's series stay together, the anchor first."""

from collections.abc import Callable, Sequence

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.visits import visit_index

FILTERS: dict[str, Callable[[Item, str], bool]] = {
    "all": lambda item, reader: True,
    "unrated": lambda item, reader: not item.review.rating_by(reader),
    "flagged": lambda item, reader: bool(item.problems),
}


def _groups_of(worklist: Worklist) -> list[list[Item]]:
    """Each visit's series, or a case by itself; with a patient's visits in the order of time."""
    places = {name: place for place, name in enumerate(visit_index.entries_by_series(worklist.out))}
    wanted = (item for item in worklist.items if not item.left_out)
    firsts = {series[0].case.name: series for series in map(worklist.series_of, wanted)}
    return [firsts[name] for name in sorted(firsts, key=lambda name: places.get(name, len(places)))]


class Listing:
    """It stays put once it is made, so that Next does not jump about as results come in.

    Series that are left out have rows at the end, but Next does not go to them.
    """

    def __init__(self, groups: Sequence[list[Item]] = (), left_out: Sequence[Item] = ()) -> None:
        self.groups = list(groups)
        self.items = [item for group in self.groups for item in group]
        self.rows: list[tuple[Sequence[Item], Item | None]] = [
            (group, item) for group in self.groups for item in ([None, *group] if len(group) > 1 else group)
        ]
        """Each with its visit's series. A visit's own row has no item."""
        self.rows += [([item], item) for item in left_out]
        self._groups = {id(item): number for number, group in enumerate(self.groups) for item in group}
        self._rows = {id(item): number for number, (_, item) in enumerate(self.rows) if item is not None}

    @classmethod
    def of(cls, worklist: Worklist, shown: str, reader: str, *, worst_first: bool) -> "Listing":
        groups = [group for group in _groups_of(worklist) if any(FILTERS[shown](item, reader) for item in group)]
        if worst_first:
            groups.sort(key=lambda group: min(item.badness for item in group))
        return cls(groups, [item for item in worklist.items if item.left_out and shown != "unrated"])

    def regrouped(self, worklist: Worklist) -> "Listing":
        """The same cases in the same order, as their visits are now."""
        places = [(max(self._groups.get(id(item), -1) for item in group), group) for group in _groups_of(worklist)]
        groups = [group for place, group in sorted(places, key=lambda pair: pair[0]) if place >= 0]
        return Listing(groups, [item for item in worklist.items if item.left_out])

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
