"""The whole head for the views: corrected, and as it was scanned. The user's volume keeps its own window."""

from collections.abc import Iterable

import numpy as np
import slicer
import vtk

from BrainPrepLib.imaging.extended_field import ExtendedField
from BrainPrepLib.imaging.volume import Box, Patch, Volume
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.threads import one_blas_thread
from BrainPrepLib.scene.mrml import display, nodes, voxel_arrays
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.mrml.outputs import CORRECTED, ORIGINAL, Outputs


class HeadNodes:
    """Each node is made when it is first shown. `result` is the one that they hold already, if they exist."""

    def __init__(self, outputs: Outputs, result: Result | None) -> None:
        self._outputs = outputs
        self._field: Patch | None = None
        self._carried: ExtendedField | None = None
        self._fresh: list[Box] | None = None
        """The boxes of the corrected head that follow the field; None if all of it does."""
        if result is not None:
            self.use(result)
            self._fresh = None

    @property
    def is_corrected(self) -> bool:
        image = self._outputs.source.GetImageData()
        return self._field is not None and image is not None and image.GetDimensions() == self._field.grid.shape

    def use(self, result: Result, preview: Patch | None = None) -> None:
        self._field = (preview or result.images.get("field")) if result.settings.live_value_matters else None
        self._carried, self._fresh = None, []

    def original(self) -> Node:
        """It shares the scan's voxels, and has a window of its own."""
        node, source, matrix = self._outputs.make(ORIGINAL), self._outputs.source, vtk.vtkMatrix4x4()
        if node.GetImageData() is not source.GetImageData():
            source.GetIJKToRASMatrix(matrix)
            node.SetIJKToRASMatrix(matrix)
            node.SetAndObserveImageData(source.GetImageData())
        return node

    def corrected(self) -> Node:
        """The original, if there is no correction."""
        if not self.is_corrected:
            return self.original()
        if self._outputs.get(CORRECTED) is None:
            node, self._fresh = self._outputs.make(CORRECTED), []
            if (brain := self._outputs.get("brain")) is not None:  # before it has voxels, or Slicer makes a histogram
                display.set_window(node, display.window_of(brain))
        self.refresh()
        return self._outputs.get(CORRECTED)

    def refresh(self, boxes: Iterable[Box] | None = None) -> None:
        """Bring the corrected head up to date, if there is one: all of it, or during a drag the boxes on show."""
        if self._fresh is None or (node := self._outputs.get(CORRECTED)) is None:
            return
        if self._field is None or not self.is_corrected:
            self._outputs.discard(CORRECTED)
            return
        shape, scan = self._field.grid.shape, nodes.voxels(self._outputs.source)
        if node.GetImageData() is None or node.GetImageData().GetDimensions() != shape:
            head, boxes = voxel_arrays.take_head(self._field), None
            data = np.zeros(shape, np.float32, order="F") if head is None else head
            nodes.show_volume(node, Volume(data, nodes.node_volume(self._outputs.source).voxel_to_world))
            if head is not None:
                self._fresh = None
                return
        stale = voxel_arrays.slabs(shape) if boxes is None else [box for box in boxes if box not in self._fresh]
        self._fresh = None if boxes is None else self._fresh + stale
        if stale:
            with one_blas_thread():  # a second would wait for the core that the worker has
                self._carried, target = self._carried or ExtendedField(self._field), nodes.voxels(node)
                for box in stale:
                    np.multiply(scan[box], self._carried.within(box), out=target[box], casting="unsafe")
            slicer.util.arrayFromVolumeModified(node)
