"""How BrainPrep's nodes look."""

import colorsys
from collections.abc import Mapping, Sequence
from typing import Any

import slicer

from BrainPrepLib.methods.core.outputs import Legend
from BrainPrepLib.quality import overlap, pictures
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.nodes import Node

_DEFAULT_WINDOW = "BrainPrep.Window"
_TAG = "BrainPrep.Colours"
_MOST_COLOURS = 20_000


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


def window_of(node: Node) -> tuple[float, float]:
    shown = node.GetDisplayNode()
    return (shown.GetWindowLevelMin(), shown.GetWindowLevelMax()) if hasattr(shown, "GetWindow") else (0.0, 1.0)


def hold_window(node: Node) -> None:
    """Go back to the window that `set_window` gave."""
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
    _hide_legends(node)


def style_agreement(node: Node) -> None:
    node.CreateDefaultDisplayNodes()
    colours = {"none": (0, 0, 0, 0)}
    for code, (name, colour) in overlap.LEGEND.items():
        colours[name] = (*colour, 90 if code == overlap.AGREED else 255)  # the errors are what one looks for
    node.GetDisplayNode().SetAndObserveColorNodeID(_colour_table(node.GetScene(), "agreement", colours).GetID())


def style_labels(node: Node, role: str, legend: Legend) -> None:
    node.CreateDefaultDisplayNodes()
    colours = {"none": (0, 0, 0, 0.0)} | {name: (*rgb, 255 * legend.opacity) for name, rgb in legend.labels.values()}
    node.GetDisplayNode().SetAndObserveColorNodeID(_colour_table(node.GetScene(), role, colours).GetID())


def style_atlas(node: Node) -> None:
    """A colour for each label that it has, whatever their numbers."""
    node.CreateDefaultDisplayNodes()
    count = min(int(nodes.voxels(node).max(initial=0)), _MOST_COLOURS) + 1
    hues = (colorsys.hsv_to_rgb(label * 0.618 % 1, 0.55 + 0.15 * (label % 4), 255) for label in range(1, count))
    colours = {"none": (0, 0, 0, 0)} | {str(label): (*colour, 255) for label, colour in enumerate(hues, 1)}
    node.GetDisplayNode().SetSliceIntersectionThickness(1)
    node.GetDisplayNode().SetAndObserveColorNodeID(_colour_table(node.GetScene(), f"atlas {count}", colours).GetID())


def add_outline(node: Node, segment_id: str) -> None:
    """Give a segmentation this segment, drawn as an outline, unless it has it."""
    if node.GetDisplayNode() is None:
        node.CreateDefaultDisplayNodes()
        node.GetDisplayNode().SetVisibility2DFill(False)
        node.GetDisplayNode().SetSliceIntersectionThickness(2)
    if node.GetSegmentation().GetSegment(segment_id) is None:
        node.GetSegmentation().AddEmptySegment(segment_id, segment_id, [value / 255 for value in pictures.OUTLINE])


def style_outline(node: Node, name: str, colour: Sequence[int]) -> None:
    """For a label map of 0 and 1."""
    node.CreateDefaultDisplayNodes()
    node.GetDisplayNode().SetSliceIntersectionThickness(1 if name == "edges" else 2)
    table = _colour_table(node.GetScene(), name, {"none": (0, 0, 0, 0), name: (*colour, 255)})
    node.GetDisplayNode().SetAndObserveColorNodeID(table.GetID())


def style_surface(node: Node, near_mm: float | None) -> None:
    """Plain; or in the Dice overlay's colours, with agreement where it lies within `near_mm` of the reference."""
    node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SetColor(0.93, 0.8, 0.72)
    display.SetAmbient(0.25)
    display.SetDiffuse(0.75)
    display.SetScalarVisibility(near_mm is not None)
    if near_mm is not None:
        inside_out = (overlap.LEGEND[code] for code in (overlap.MISSED, overlap.AGREED, overlap.EXTRA))
        table = _colour_table(node.GetScene(), "surface", {name: (*colour, 255) for name, colour in inside_out})
        display.SetActiveScalarName(node.GetPolyData().GetPointData().GetScalars().GetName())
        display.SetAndObserveColorNodeID(table.GetID())
        display.SetScalarRangeFlag(display.UseManualScalarRange)
        display.SetScalarRange(-3 * near_mm, 3 * near_mm)
    _hide_legends(node)


def _hide_legends(node: Node) -> None:
    """Scenes of earlier releases have them. The panel draws its own, which are small."""
    for legend in nodes.of_class(node.GetScene(), "vtkMRMLColorLegendDisplayNode"):
        if legend.GetDisplayableNode() is node:
            legend.SetVisibility(False)
