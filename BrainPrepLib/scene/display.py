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


def _diverging(scene: Any) -> Node:
    colours = {str(index): (*colour, 255) for index, colour in enumerate(pictures.field_colours(256))}
    return _colour_table(scene, "field", colours)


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
    if node.GetAttribute(_DEFAULT_WINDOW) is None or node.GetAttribute(nodes.ROLE) == "field":
        return None
    low, high = map(float, node.GetAttribute(_DEFAULT_WINDOW).split())
    display = node.GetDisplayNode()
    return (display.GetWindowLevelMin() - low) / (high - low), (display.GetWindowLevelMax() - low) / (high - low)


def set_relative_window(node: Node, window: tuple[float, float]) -> None:
    if node.GetAttribute(_DEFAULT_WINDOW) is not None:
        low, high = map(float, node.GetAttribute(_DEFAULT_WINDOW).split())
        node.GetDisplayNode().SetWindowLevelMinMax(*(low + share * (high - low) for share in window))


def hold_window(node: Node) -> None:
    """Undo a change to a window that a legend elsewhere describes."""
    stored, shown = node.GetAttribute(_DEFAULT_WINDOW), node.GetDisplayNode()
    if stored is not None and shown is not None:
        low, high = map(float, stored.split())
        if abs(shown.GetWindowLevelMin() - low) + abs(shown.GetWindowLevelMax() - high) > 1e-3 * (high - low):
            set_window(node, (low, high))


def style_field(node: Node) -> None:
    """A colour map on the one scale that the panel's legend shows, and nothing drawn where the field is zero."""
    display = node.GetDisplayNode()
    display.SetAndObserveColorNodeID(_diverging(node.GetScene()).GetID())
    display.SetInterpolate(False)  # else the drop to zero paints a false rim
    display.SetThreshold(1e-30, 1e38)
    display.SetApplyThreshold(True)
    _show_legends(node, False)  # a scene from release 0.2 has one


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


def style_surface(node: Node, reach_mm: float | None) -> None:
    """Plain; or coloured by its distances, from `reach_mm` inside the reference to as far outside it."""
    node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SetColor(0.93, 0.8, 0.72)
    display.SetScalarVisibility(reach_mm is not None)
    if reach_mm is not None:
        display.SetActiveScalarName(node.GetPolyData().GetPointData().GetScalars().GetName())
        display.SetAndObserveColorNodeID(_diverging(node.GetScene()).GetID())
        display.SetScalarRangeFlag(display.UseManualScalarRange)
        display.SetScalarRange(-reach_mm, reach_mm)
        legend = slicer.vtkSlicerColorLogic.AddDefaultColorLegendDisplayNode(node)
        legend.SetTitleText("mm extra")
        legend.SetNumberOfLabels(3)
        legend.SetLabelFormat("%+.0f")
    _show_legends(node, reach_mm is not None)


def _show_legends(node: Node, visible: bool) -> None:
    for legend in nodes.of_class(node.GetScene(), "vtkMRMLColorLegendDisplayNode"):
        if legend.GetDisplayableNode() is node:
            legend.SetVisibility(visible)
