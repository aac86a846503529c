"""Scoring the mask in the scene against the references that the user chose."""

from pathlib import Path
from typing import TYPE_CHECKING

import slicer

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.scene import nodes
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.tasks import Score, Scores

if TYPE_CHECKING:
    from BrainPrepLib.scene.controller import Controller


class Scorer:
    def __init__(self, controller: "Controller") -> None:
        self._controller = controller

    def references(self) -> dict[str, Path | Patch]:
        controller = self._controller
        source, outputs = controller.parameters.source, controller.outputs
        chosen = {role: node for role in ROLES if (node := controller.parameters.companion(role)) is not None}
        if outputs is not None and chosen.get("reference") is outputs.get("mask") is not None:
            controller.notice = (
                "The reference is this very mask, so it is not scored; choose another method or reference."
            )
            del chosen["reference"]
        found = {role: nodes.read_labels(node, nodes.node_volume(source).grid) for role, node in chosen.items()}
        return {**controller.state.reference_files, **found}

    def score(self, *, show: bool = False) -> None:
        controller = self._controller

        def scored(scores: Scores) -> None:
            self.show(scores)
            if show:
                controller.show_views()

        outputs, references = controller.outputs, self.references()
        if outputs is None or not references or (mask := outputs.mask()) is None:
            controller.worker.drop("scan:score")
            scored(({}, None))
            return
        transform = outputs.get(nodes.TO_TEMPLATE)
        matrix = None if transform is None else slicer.util.arrayFromTransformMatrix(transform)
        controller.worker.submit("scan:score", Score(mask, matrix, references), scored, controller.fail, Priority.NOW)

    def show(self, scores: Scores) -> None:
        state = self._controller.state
        state.metrics, state.comparison = scores
        if (outputs := self._controller.outputs) is not None:
            outputs.write_scores(state.metrics, None if state.comparison is None else state.comparison.overlay)
        self._controller.on_change()
