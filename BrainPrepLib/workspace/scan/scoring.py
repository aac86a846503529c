"""Recomputing the open scan's scores when its mask or its references change."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.study.scoring import Registered, Scores
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.tasks import Score
from BrainPrepLib.workspace.messages import Messages
from BrainPrepLib.workspace.scan.inputs import same_mask
from BrainPrepLib.workspace.scan.source import ScanSource

_NONE = Scores()


class Scoring:
    """References go by their role. One that is chosen in the host is used in place of the scan's own."""

    def __init__(self, worker: Worker, messages: Messages, own: Mapping[str, Path | Patch]) -> None:
        self._worker, self._messages = worker, messages
        self._own = dict(own)
        self._chosen: dict[str, Patch] = {}
        self._scores: Scores | None = None
        self._asked_for: Result | None = None
        self._answered = self._show = False

    @property
    def own_references(self) -> Mapping[str, Path | Patch]:
        """Files; or, where a saved scene's file is not to be had, what the scene kept of it."""
        return dict(self._own)

    @property
    def scores(self) -> Scores | None:
        """None until they are known."""
        return self._scores

    @property
    def metrics(self) -> Mapping[str, float]:
        return (self._scores or _NONE).metrics

    @property
    def comparison(self) -> Comparison | None:
        return (self._scores or _NONE).comparison

    def use_file(self, role: str, path: Path | None) -> None:
        self._own = {name: each for name, each in (self._own | {role: path}).items() if each is not None}
        self._asked_for = None

    def choose(self, role: str, labels: Patch | None) -> None:
        self._chosen = {name: each for name, each in (self._chosen | {role: labels}).items() if each is not None}
        self._asked_for = None

    def show_when_known(self) -> None:
        self._show, self._asked_for = True, None

    def load(self, result: Result, scores: Scores) -> None:
        self._asked_for, self._scores, self._answered = result, scores, True

    def forget(self) -> None:
        self._worker.drop(Kind.SCORE)
        self._asked_for, self._scores = None, None

    def follow(self, result: Result, source: ScanSource) -> None:
        """Score again, unless that is done or under way."""
        last, mask = self._asked_for, result.images["mask"]
        same = last is result or (
            last is not None
            and last.settings.without_live_value() == result.settings.without_live_value()
            and same_mask(last.images["mask"], mask)
            and np.array_equal(np.asarray(last.to_template), np.asarray(result.to_template))
        )
        self._asked_for = result
        if same and (self._answered or self._worker.has(Kind.SCORE)):
            return
        self._worker.drop(Kind.SCORE)
        if references := self._own | self._chosen:
            self._answered = True  # if the scan cannot be placed, that is said once
            placed, self._answered = result.following(source.grid), False
            task = Score(placed.images["mask"], Registered.of(placed), references)
            self._worker.submit(Slot(Kind.SCORE), task, self._arrived, self._failed, Priority.NOW)
        else:
            self._arrived(_NONE)

    def _arrived(self, scores: Scores) -> None:
        self._scores, self._answered, show, self._show = scores, True, self._show, False
        if said := " ".join((*scores.flags, *scores.notes)):
            self._messages.notify(said)
        self._messages.request_show() if show else self._messages.note_change()

    def _failed(self, message: str) -> None:
        self._arrived(_NONE)
        self._messages.fail(message)
