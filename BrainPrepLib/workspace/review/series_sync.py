"""Keeping the desk's picture of the visit under review the same as what has been fetched."""

from collections.abc import Sequence

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.workspace.review.fetching import Fetched
from BrainPrepLib.workspace.scan.edit_state import Work
from BrainPrepLib.workspace.scan.series import Series
from BrainPrepLib.workspace.scan.session import Desk


class Siblings:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._known: dict[tuple[str, bool, bool, Fetched | None], Series] = {}

    def follow(self, series: Sequence[tuple[Item, Fetched | None]]) -> None:
        keys = [(item.case.name, n == 0, bool(item.error), fetched) for n, (item, fetched) in enumerate(series)]
        if keys != list(self._known):
            self._known = {key: self._known.get(key) or self._series(*key) for key in keys}
            self._desk.note_visit(list(self._known.values()))

    def _series(self, name: str, is_anchor: bool, failed: bool, fetched: Fetched | None) -> Series:
        if fetched is None:
            return Series(name, is_anchor, failed=failed)
        result, desk = fetched.opened.result, self._desk
        work = Work(fetched.source, result.settings, desk.worker, desk.board)
        work.take_up(result, prepare=False)
        link, ties = result.link, fetched.opened.ties
        aligned = link is not None and ties is not None and not link.is_anchor and link.rests_on == ties.link.rests_on
        identity = fetched.opened.saved.state.on_disk.identity
        return Series(name, is_anchor, fetched.source, work, identity, link.matrix if link and aligned else None)
