"""Processing a node from a script, with no panel."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.scene.mrml import parameters
from BrainPrepLib.scene.mrml.nodes import ROLE, Node
from BrainPrepLib.scene.mrml.outputs import CORRECTED, ORIGINAL, Outputs, all_outputs
from BrainPrepLib.scene.mrml.sources import NodeSource, chosen_lesion
from BrainPrepLib.scene.sync.drawing import Drawing
from BrainPrepLib.scene.sync.references import References, kept_references
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.slots import Kind
from BrainPrepLib.workspace.scan.session import Session


def process_node(
    source: Node,
    python: str,
    method: str,
    options: Mapping[str, Any],
    *,
    template: str | Path | None = None,
    weights: str | Path | None = None,
    device: str = "auto",
    lesion: Node | None = None,
) -> dict[str, Node]:
    """An edited mask is kept and used, as Apply does by default."""
    settings = Settings(
        method, options, device, *(None if path is None else Path(path) for path in (template, weights))
    )
    scene, outputs, session = source.GetScene(), Outputs(source, method), Session(Worker(python))
    try:
        if lesion is not None:
            parameters.set_companion(source, "lesion", lesion)
        session.open(NodeSource(source), settings, kept_references(outputs))
        drawing = Drawing(session.edit_state, outputs, session.messages, read_from_nodes=True)
        drawing.report(at_once=True)
        session.edit_state.apply(settings=settings, lesion=chosen_lesion(source))
        session.worker.wait(Kind.RESULT)
        drawing.draw(keep_windows=False)
        drawing.head.refresh()
        References(session).report(outputs)
        session.follow()
        session.worker.wait(Kind.SCORE)
        drawing.draw_scores(session.scoring.scores)
    finally:
        session.worker.close()
    if session.messages.error:
        raise BrainPrepError(session.messages.error)
    parameters.write(scene, source, settings)
    roles = {node.GetAttribute(ROLE) for node in all_outputs(scene, source)} - {CORRECTED, ORIGINAL}
    return {role: node for role in roles if (node := outputs.get(role)) is not None}
