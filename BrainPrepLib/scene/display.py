"""How BrainPrep's nodes look."""

from collections.abc import Mapping, Sequence
from typing import Any

import slicer

from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.nodes import Node

_DEFAULT_WINDOW = "BrainPrep.Window"
_TAG = "BrainPrep.Colours"


def _colour_table(scene: Any, name: str, colours: Mapping[str, Sequence[float]]) -> Node:
    for node in nodes.of_class(scene, "vtkMRMLColorTableNode"):
        if node.GetAttribute(_TAG) == name:
            return node
    node = slicer.vtkMRMLColorTableNode()
    node.SetName(f"BrainPrep {name}")
    node.SetAttribute(_TAG, name)
    node.SetTypeToUser()
    node.SetHideFromEditors(False)  # or it is not saved
    node.SetNumberOfColors(len(colours))
    for index, (label, colour) in enumerate(colours.items()):
        node.SetColor(index, label, *(value / 255 for value in colour))
    node.GetLookupTable().SetTableRange(0, len(colours) - 1)
    return scene.AddNode(node)


def set_window(node: Node, window: tuple[float, float]) -> None:
    """Fixed, since an automatic window would make a histogram at every move of the slider."""
    if node.GetDisplayNode() is None:
        node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SetAutoWindowLevel(False)
    display.SetWindowLevelMinMax(*window)
    node.SetAttribute(_DEFAULT_WINDOW, f"{window[0]!r} {window[1]!r}")


def relative_window(node: Node) -> tuple[float, float] | None:
    """The user's window in units of the default one, so that it carries over to a scan of another scale."""
    if node.GetAttribute(_DEFAULT_WINDOW) is None:
        return None
    low, high = map(float, node.GetAttribute(_DEFAULT_WINDOW).split())
    display = node.GetDisplayNode()
    return (display.GetWindowLevelMin() - low) / (high - low), (display.GetWindowLevelMax() - low) / (high - low)


def set_relative_window(node: Node, window: tuple[float, float]) -> None:
    if node.GetAttribute(_DEFAULT_WINDOW) is not None:
        low, high = map(float, node.GetAttribute(_DEFAULT_WINDOW).split())
        node.GetDisplayNode().SetWindowLevelMinMax(*(low + share * (high - low) for share in window))


def style_field(node: Node) -> None:
    """A colour map with a legend, and nothing drawn where the field is zero."""
    colours = {str(index): (*colour, 255) for index, colour in enumerate(pictures.field_colours(256))}
    display = node.GetDisplayNode()
    display.SetAndObserveColorNodeID(_colour_table(node.GetScene(), "field", colours).GetID())
    display.SetInterpolate(False)  # else the drop to zero paints a false rim
    display.SetThreshold(1e-30, 1e38)
    display.SetApplyThreshold(True)
    legend = slicer.vtkSlicerColorLogic.AddDefaultColorLegendDisplayNode(node)
    legend.SetTitleText("Multiplier")
    legend.SetLabelFormat("%.3g")


def style_agreement(node: Node) -> None:
    node.CreateDefaultDisplayNodes()
    colours = {"none": (0, 0, 0, 0)}
    for code, (name, colour) in overlap.LEGEND.items():
        colours[name] = (*colour, 90 if code == overlap.AGREED else 255)  # the errors are what one looks for
    node.GetDisplayNode().SetAndObserveColorNodeID(_colour_table(node.GetScene(), "agreement", colours).GetID())


def add_outline(node: Node, segment_id: str) -> None:
    """Give a segmentation this segment, drawn as an outline, unless it has it."""
    if node.GetDisplayNode() is None:
        node.CreateDefaultDisplayNodes()
        node.GetDisplayNode().SetVisibility2DFill(False)
        node.GetDisplayNode().SetSliceIntersectionThickness(2)
    if node.GetSegmentation().GetSegment(segment_id) is None:
        node.GetSegmentation().AddEmptySegment(segment_id, segment_id, [value / 255 for value in pictures.OUTLINE])
