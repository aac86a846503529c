"""A line chart as Slicer's plot nodes."""

from typing import Any

from vtkmodules.util import numpy_support

from BrainPrepLib.quality.charts import COLOURS, Curves
from BrainPrepLib.scene.mrml.aids import ViewingAids
from BrainPrepLib.scene.mrml.nodes import Node


def write_chart(scene: Any, curves: Curves) -> Node:
    """Draw into the scene's one chart, reusing its table and series."""
    aids = ViewingAids(scene)
    table, chart = aids.node("chart values", "vtkMRMLTableNode"), aids.node("chart", "vtkMRMLPlotChartNode")
    chart.RemoveAllPlotSeriesNodeIDs()
    series = [aids.node(f"series {n + 1}", "vtkMRMLPlotSeriesNode") for n in range(len(COLOURS))]
    for each in series:
        each.SetAndObserveTableNodeID("")
    table.RemoveAllColumns()
    for name, values in {curves.x_title: curves.x, **curves.series}.items():
        column = numpy_support.numpy_to_vtk(values.astype(float), deep=True)
        column.SetName(name)
        table.AddColumn(column)
    for node, name, colour in zip(series, curves.series, COLOURS, strict=False):
        node.SetName(name)
        node.SetPlotType(node.PlotTypeScatter)
        node.SetMarkerStyle(node.MarkerStyleNone)
        node.SetColor(*(value / 255 for value in colour))
        node.SetXColumnName(curves.x_title)
        node.SetYColumnName(name)
        node.SetAndObserveTableNodeID(table.GetID())
        chart.AddAndObservePlotSeriesNodeID(node.GetID())
    chart.SetTitle(curves.title)
    chart.SetXAxisTitle(curves.x_title)
    chart.SetLegendVisibility(len(curves.series) > 1)
    for set_size in (
        chart.SetTitleFontSize,
        chart.SetAxisTitleFontSize,
        chart.SetAxisLabelFontSize,
        chart.SetLegendFontSize,
    ):
        set_size(12)
    return chart
