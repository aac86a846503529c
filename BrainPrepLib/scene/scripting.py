"""Processing a node from a script, with no panel."""

from collections.abc import Mapping
from typing import Any

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.scene.controller import Controller
from BrainPrepLib.scene.nodes import ROLE, Node
from BrainPrepLib.scene.outputs import Outputs, all_outputs
from BrainPrepLib.scene.state import RESULT
from BrainPrepLib.scene.views import Views
from BrainPrepLib.worker.client import Worker


def process_node(source: Node, python: str, method: str, options: Mapping[str, Any]) -> dict[str, Node]:
    scene, settings, worker = source.GetScene(), Settings(method, options), Worker(python)
    controller = Controller(scene, worker, Views(scene, lambda arrangement, insist: None))
    try:
        controller.select(source, show=False)
        controller.parameters.settings = settings
        controller.apply(show=False)
        worker.wait(RESULT)
        worker.wait("scan:score")
    finally:
        worker.close()
    if controller.error:
        raise BrainPrepError(controller.error)
    outputs = Outputs(source, method)
    roles = {node.GetAttribute(ROLE) for node in all_outputs(scene, source)}
    return {role: node for role in roles if (node := outputs.get(role)) is not None}
