"""Telling the session which series the open visit has, as each of them is fetched."""

from collections.abc import Sequence

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.workspace.review.fetching import Fetched
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.series import VisitSeries
from BrainPrepLib.workspace.scan.session import Session


class SeriesSync:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._known: dict[tuple[str, bool, bool, Fetched | None], VisitSeries] = {}

    def follow(self, series: Sequence[tuple[Item, Fetched | None]]) -> None:
        keys = [(item.case.name, n == 0, bool(item.error), fetched) for n, (item, fetched) in enumerate(series)]
        if keys != list(self._known):
            self._known = {key: self._known.get(key) or self._series(*key) for key in keys}
            self._session.note_visit(list(self._known.values()))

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
        return VisitSeries(
            name, is_anchor, fetched.source, edit_state, identity, link.matrix if link and aligned else None
        )
