"""Telling the session which series the open visit has, as each of them is fetched."""

from collections.abc import Sequence
from dataclasses import replace

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.workspace.review.fetching import Fetched
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.series import VisitSeries
from BrainPrepLib.workspace.scan.session import Session

_Key = tuple[str, bool, bool, Fetched | None]


class SeriesSync:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._keys: list[_Key] = []
        self._known: dict[str, VisitSeries] = {}

    def follow(self, series: Sequence[tuple[Item, Fetched | None]]) -> None:
        keys = [(item.case.name, n == 0, bool(item.error), fetched) for n, (item, fetched) in enumerate(series)]
        if keys != self._keys:
            known = {key[0]: self._known[key[0]] if key in self._keys else self._next(*key) for key in keys}
            self._keys, self._known = keys, known
            self._session.note_visit(list(known.values()))

    def _next(self, name: str, is_anchor: bool, failed: bool, fetched: Fetched | None) -> VisitSeries:
        last = self._known.get(name)
        if fetched is None and not failed and last is not None and last.source and last.is_anchor == is_anchor:
            return replace(last, identity="", is_updating=True)
        return self._series(name, is_anchor, failed, fetched)

    def _series(self, name: str, is_anchor: bool, failed: bool, fetched: Fetched | None) -> VisitSeries:
        if fetched is None:
            return VisitSeries(name, is_anchor, failed=failed)
        result, session = fetched.opened.result, self._session
        edit_state = EditState(fetched.source, result.settings, session.worker, session.messages)
        edit_state.load(result, prepare=False)
        link, dependencies = result.link, fetched.opened.dependencies
        aligned = (
            link is not None
            and dependencies is not None
            and not link.is_anchor
            and link.depends_on == dependencies.link.depends_on
        )
        identity = fetched.opened.saved.state.on_disk.identity
        to_anchor, shares_mask = link.matrix if link and aligned else None, is_anchor or bool(link and link.shares_mask)
        return VisitSeries(name, is_anchor, fetched.source, edit_state, identity, to_anchor, shares_mask=shares_mask)
