"""All that differs between the Slicer application and the viewer."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from BrainPrepLib.scene.nodes import Node


class NodeSelector(Protocol):
    widget: Any

    def current(self) -> Node | None: ...

    def select(self, node: Node | None) -> None:
        """Without calling back."""


class Host(Protocol):
    scene: Any
    python: str
    """The interpreter that runs the worker."""
    has_segment_editor: bool

    def section(self, title: str, *, collapsed: bool) -> tuple[Any, Any]:
        """A collapsible section, and the widget inside it that takes a layout."""

    def node_selector(self, classes: Sequence[str], on_change: Callable[[], None]) -> NodeSelector: ...

    def set_layout(self, two_rows: bool) -> None: ...

    def requirements_met(self) -> bool: ...

    def install_requirements(self) -> None:
        """Ask, then install what is missing. Raises `BrainPrepError` if refused or failed."""

    def confirm(self, question: str) -> bool: ...

    def open_segment_editor(self, segmentation: Node, source: Node) -> None: ...
