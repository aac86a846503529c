"""The panel's choices, kept in the scene so that they are saved with it."""

import json
from typing import Any

import slicer

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.scene.nodes import Node

FORMAT = 1
_MODULE = "BrainPrep"


class Parameters:
    def __init__(self, scene: Any) -> None:
        self._scene = scene

    def _node(self) -> Node:
        node = self._scene.GetSingletonNode(_MODULE, "vtkMRMLScriptedModuleNode")
        if node is None:
            node = slicer.vtkMRMLScriptedModuleNode()
            node.SetName(_MODULE)
            node.SetSingletonTag(_MODULE)
            node = self._scene.AddNode(node)
        node.SetAttribute("ModuleName", _MODULE)
        return node

    @property
    def source(self) -> Node | None:
        return self._node().GetNodeReference("Input")

    @source.setter
    def source(self, node: Node | None) -> None:
        self._node().SetNodeReferenceID("Input", None if node is None else node.GetID())

    @property
    def settings(self) -> Settings:
        """With the live option's value for the chosen scan, if it has its own."""
        try:
            stored = json.loads(self._node().GetParameter("Settings") or "null")
            settings = Settings.from_json(stored) if stored and stored["format"] <= FORMAT else Settings()
        except (InputError, ValueError, KeyError):
            settings = Settings()  # from a later BrainPrep; the scene's nodes are still whole
        option, source = settings.spec.live_option, self.source
        own = None if option is None or source is None else source.GetAttribute(f"BrainPrep.{option.name}")
        return settings.with_live_value(float(own) if own else None)

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self.set_settings(settings)

    def set_settings(self, settings: Settings, *, keep_live_value: bool = False) -> None:
        option, source = settings.spec.live_option, self.source
        if option is not None and source is not None and not keep_live_value:
            source.SetAttribute(f"BrainPrep.{option.name}", repr(settings.live_value))
            settings = settings.without_live_value()
        self._node().SetParameter("Settings", json.dumps({"format": FORMAT, **settings.to_json()}))

    def companion(self, role: str) -> Node | None:
        """A node that goes with the chosen scan, by its role in `COMPANIONS`."""
        owner = self._node() if role == "template_labels" else self.source
        return None if owner is None else owner.GetNodeReference(f"BrainPrep.{role}")

    def set_companion(self, role: str, node: Node | None) -> None:
        owner = self._node() if role == "template_labels" else self.source
        if owner is not None:
            owner.SetNodeReferenceID(f"BrainPrep.{role}", None if node is None else node.GetID())
