"""One of Slicer's slice pipelines, drawn off screen into an array."""

import os
import sys
from collections.abc import Callable

import numpy as np
import slicer
import vtk
from vtkmodules.util import numpy_support

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.scene.views.slices import ORIENTATIONS, SECOND_ROW
from BrainPrepLib.viewer.core import Core

_MANAGERS = ("vtkMRMLSegmentationsDisplayableManager2D",)


class SliceRenderer:
    def __init__(self, core: Core, name: str, on_change: Callable[[], None]) -> None:
        self.logic = slicer.vtkMRMLSliceLogic()
        self.logic.SetMRMLApplicationLogic(core.application)
        self.logic.SetMRMLScene(core.scene)
        self.node = self.logic.AddSliceNode(name)
        self.node.SetOrientation(ORIENTATIONS.get(name.removesuffix(SECOND_ROW), "Axial"))
        if core.application.GetSliceLogics() is None:
            core.application.SetSliceLogics(vtk.vtkCollection())
        core.application.GetSliceLogics().AddItem(self.logic)

        if sys.platform == "linux" and not os.environ.get("DISPLAY"):
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkOSOpenGLRenderWindow")
        self._window = vtk.vtkRenderWindow()
        self._window.SetOffScreenRendering(True)
        self._window.SetMultiSamples(0)
        renderer = vtk.vtkRenderer()
        self._window.AddRenderer(renderer)
        self._interactor = vtk.vtkGenericRenderWindowInteractor()
        self._interactor.SetRenderWindow(self._window)
        self._mapper = vtk.vtkImageMapper()
        self._mapper.SetColorWindow(255)
        self._mapper.SetColorLevel(127.5)
        self._actor = vtk.vtkActor2D()
        self._actor.SetMapper(self._mapper)
        self._actor.GetProperty().SetDisplayLocationToBackground()
        renderer.AddViewProp(self._actor)

        factory = slicer.vtkMRMLSliceViewDisplayableManagerFactory.GetInstance()
        factory.SetMRMLApplicationLogic(core.application)
        for manager in _MANAGERS:
            if not factory.IsDisplayableManagerRegistered(manager):
                factory.RegisterDisplayableManager(manager)
        self._managers = slicer.vtkMRMLDisplayableManagerGroup()
        self._managers.Initialize(factory, renderer)
        self._managers.SetMRMLDisplayableNode(self.node)
        self._observers = [
            (subject, subject.AddObserver(event, lambda *_: on_change()))
            for subject, event in (
                (self.logic, vtk.vtkCommand.ModifiedEvent),
                (self._managers, vtk.vtkCommand.UpdateEvent),
            )
        ]

    def resize(self, width: int, height: int) -> None:
        """Keep the millimetres that the shorter side spans."""
        step = min(self.node.GetFieldOfView()[:2]) / max(min(width, height), 1)
        was_modifying = self.node.StartModify()
        self.node.SetDimensions(width, height, 1)
        self.node.SetFieldOfView(step * width, step * height, self.node.GetFieldOfView()[2])
        self.node.EndModify(was_modifying)

    def render(self) -> Array:
        """RGB pixels, top row first."""
        width, height, _ = self.node.GetDimensions()
        self._window.SetSize(width, height)
        connection = self.logic.GetImageDataConnection()
        self._mapper.SetInputConnection(connection)
        self._actor.SetVisibility(connection is not None)
        self._window.Render()
        pixels = vtk.vtkUnsignedCharArray()
        self._window.GetPixelData(0, 0, width - 1, height - 1, 1, pixels, 0)
        return np.array(numpy_support.vtk_to_numpy(pixels).reshape(height, width, 3)[::-1])

    def close(self) -> None:
        for subject, tag in self._observers:
            subject.RemoveObserver(tag)
        self._observers = []
        self._managers.SetMRMLDisplayableNode(None)
        # The slice logic holds a bare pointer to the application logic. If the garbage collector freed
        # that first, the next change to the scene (the colour logic's destructor makes one) would crash.
        self.logic.SetMRMLScene(None)
        self.logic.SetMRMLApplicationLogic(None)
        self._window.Finalize()
