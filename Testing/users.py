"""Working the panel as a person would, in the viewer or in the Slicer application."""

import sys
import tempfile
import time
from contextlib import contextmanager, suppress

import numpy as np
import slicer
import vtk
from PIL import Image
from vtk.util.numpy_support import vtk_to_numpy

from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.scene.mrml.outputs import SEGMENT, add_scan_node
from BrainPrepLib.scene.views import slices
from BrainPrepLib.worker.client import Worker
from BrainPrepLib.worker.slots import Kind

IN_SLICER = "PythonQt" in sys.modules


class User:
    def __init__(self, window, panel, host):
        self.window, self.panel, self.host, self.scene = window, panel, host, host.scene
        self.session, self.screen, self.reviewer = panel.session, panel.screen, panel.reviewer
        self.questions, self.answer, self.method, self.options = [], False, "npp", {}
        host.confirm = lambda question: self.questions.append(question) or self.answer

    def do(self, action, *arguments):
        self.panel.guard(lambda: action(*arguments))()
        self.wait_for_writes()

    def start_afresh(self):
        """As after a restart, but with the worker still warm."""
        self.do(self.reviewer.close)
        self.panel.finish_saving()
        self.scene.Clear(0)
        self.questions[:], self.answer = [], False
        self.do(self.panel.rater.rename, "reader")
        self.do(self.reviewer.warn, "")
        self.click(self.panel.worklist.filters["all"])
        self.tick(self.panel.worklist.blind, False)
        self.click(self.panel.result.planes[None])
        self.panel.light_box.sheet.page = 0
        self.do(self.panel.gestures.choose, "")
        self.do(self.session.configure, Settings(self.method, self.options))
        views = self.screen.views
        views.light_box, views.overlay = False, True
        self.do(self.screen.show_view, "mask")
        self.panel.show_page(self.panel.process)
        if len(shown := self.host.view_widgets()) == 1:
            self.enlarge(next(iter(shown)))
        self.activate()
        self.pause(0.05)

    def pause(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            qt.QApplication.processEvents()
            time.sleep(0.002)

    def until(self, done):
        end = time.monotonic() + 200
        while not done():
            assert time.monotonic() < end, self.said
            self.pause(0.02)

    def wait(self, *kinds):
        """Until the worker has no such tasks. By default the slider's knots may still be on their way."""
        kinds = kinds or set(Kind) - {Kind.KNOT, Kind.WARM_UP}
        for _ in range(3):
            self.pause(0.02)
            self.until(lambda: not (self.session.worker.has(*kinds) or self.reviewer.writes.has()))

    def wait_for_writes(self):
        """A rating, or the opening of a study, is put off while the worker happens to be writing to the folder."""
        self.until(lambda: not self.reviewer.writes.has())

    def wait_for_knots(self):
        self.wait(*Kind)

    def kill_worker(self):
        """The worker itself, which under Slicer is the launcher's child."""
        import psutil  # not at the top: the manual's pictures are taken with this class, in a Slicer without test tools

        if self.session.worker.pid is not None:
            with suppress(psutil.NoSuchProcess):
                process = psutil.Process(self.session.worker.pid)
                [process, *(c for c in process.children() if Worker.module in c.cmdline())][-1].kill()

    def drag_lambda(self, *ticks, release=True):
        slider = self.panel.live.slide
        slider.setSliderDown(True)
        for tick in ticks:
            slider.setValue(tick)
        slider.setSliderDown(not release)

    def type_into(self, box, text):
        box.setFocus()
        box.selectAll()
        for key in f"{text}\r":
            self.press(key)

    def drag(self, widget, *places, modifier=qt.Qt.NoModifier):
        """With the left button, through these pixels of a view or a tile."""
        self.pause(0.06)
        target = next((child for child in widget.findChildren(qt.QWidget) if child.inherits("QOpenGLWidget")), widget)
        kinds = [qt.QEvent.MouseButtonPress, *[qt.QEvent.MouseMove] * (len(places) - 1), qt.QEvent.MouseButtonRelease]
        for kind, place in zip(kinds, (*places, places[-1]), strict=True):
            point, left = qt.QPointF(*map(float, place)), qt.Qt.LeftButton
            qt.QApplication.sendEvent(target, qt.QMouseEvent(kind, point, point, left, left, modifier))

    def load(self, volume, name="loaded"):
        """As Slicer's Add Data does: the volume fills the views."""
        node = add_scan_node(self.scene, name, Patch.filling(volume))
        self.put_in_views(node)
        return node

    def put_in_views(self, node):
        for composite in nodes.of_class(self.scene, "vtkMRMLSliceCompositeNode"):
            composite.SetBackgroundVolumeID(node.GetID())

    def set_window(self, low, high, view="Red"):
        """As a drag in the view does. The numbers are multiples of the top of the window that it has."""
        shown = self.background(view).GetDisplayNode()
        shown.SetWindowLevelMinMax(low * shown.GetWindowLevelMax(), high * shown.GetWindowLevelMax())
        self.pause(0.15)

    def click(self, button):
        """A button, or an entry of a menu."""
        is_entry = button.inherits("QAction")
        self.until(button.isVisible if is_entry else button.isEnabled)
        button.trigger() if is_entry else button.click()
        self.wait_for_writes()

    def tick(self, entry, ticked):
        if entry.isChecked() != ticked:
            self.click(entry)

    def rate(self, key):
        """After a proper look."""
        self.until(lambda: self.panel.rater.has_looked)
        self.press(key)

    def add(self, volume, name="head"):
        node = add_scan_node(self.scene, name, Patch.filling(volume))
        self.choose(self.panel.process.volume, node)
        return node

    def apply(self):
        self.click(self.panel.process.apply)
        self.wait()

    def open(self, source):
        self.do(self.panel.worklist.open, source)
        self.wait()
        return self

    def show_case(self, name):
        self.panel.worklist.table.selectRow(self.column("Case").index(name))
        self.wait()

    def column(self, heading):
        table, column = self.panel.worklist.table, self.panel.worklist.cases.headings.index(heading)
        return [table.item(row, column).text() for row in range(table.property("rowCount"))]

    def stroke(self, share=0.25):
        """Erase the top of the mask as Segment Editor does it: through the segmentation modifier."""
        eraser = slicer.vtkOrientedImageData()
        self.output("mask").GetBinaryLabelmapRepresentation(SEGMENT, eraser)
        voxels = nodes._view(eraser)
        voxels[:, :, -int(np.ceil(voxels.shape[2] * share)) :] = 0
        slicer.vtkSlicerSegmentationsModuleLogic.SetBinaryLabelmapToSegment(eraser, self.output("mask"), SEGMENT)

    def erase_top(self):
        before = self.result
        self.stroke()
        self.until(lambda: self.result is not before)
        self.wait()

    @property
    def result(self):
        return self.session.edit_state.result

    @property
    def mask(self):
        """As the scene holds it."""
        return self.screen.outputs.mask()

    @property
    def position(self):
        return slices.meeting_point(self.scene)

    @property
    def named(self):
        return self.title.split(" · ")[-1]

    @property
    def title(self):
        return self.panel.status.case.property("text")

    def background(self, view="Red"):
        return self.scene.GetNodeByID(self.layers(view).GetBackgroundVolumeID() or "")

    def caption(self, view="Red"):
        self.pause(0.1)
        label = self.panel.captions.overlays[view].title
        return label.property("text") if label.isVisible() else ""

    def picture(self, widget):
        """All that is drawn in a widget, or in the view of that name, with what lies over it."""
        self.pause(0.12)
        widget = self.host.view_widgets()[widget] if isinstance(widget, str) else widget
        with tempfile.TemporaryDirectory() as folder:
            widget.grab().save(f"{folder}/picture.bmp")
            with Image.open(f"{folder}/picture.bmp") as image:
                return np.asarray(image.convert("RGB")).astype(int)

    def under(self, volume, view="Red", order=1):
        """A volume's values at each pixel of a view, top row first."""
        columns, rows, _ = self.view(view).GetDimensions()
        plane = Grid((columns, rows, 1), slices.pixel_to_world(self.view(view)))
        return resample(volume, plane, order=order).data[:, ::-1, 0].T

    @contextmanager
    def files_in(self, folder):
        """A bare scene needs this much to be saved or loaded."""
        if not IN_SLICER:
            remote = slicer.vtkMRMLRemoteIOLogic()
            remote.SetMRMLScene(self.scene)
            remote.GetCacheManager().SetRemoteCacheDirectory(str(folder / "cache"))
            remote.AddDataIOToScene()
        self.scene.SetURL(str(folder / "scene.mrml"))
        self.scene.SetRootDirectory(str(folder))
        yield

    def output(self, role):
        return self.screen.outputs.get(role)

    def voxels(self, role):
        return nodes.voxels(self.output(role)).copy()

    def view(self, name="Red"):
        return self.scene.GetSingletonNode(name, "vtkMRMLSliceNode")

    def layers(self, name="Red"):
        return self.scene.GetSingletonNode(name, "vtkMRMLSliceCompositeNode")

    def count(self, colour, view="Red"):
        return int((abs(self.pixels(view) - colour).max(axis=2) < 12).sum())

    @property
    def error(self):
        return self.session.messages.error

    @property
    def said(self):
        """All that the status strip says."""
        return " ".join(text for text, _ in self.panel.status.lines)


class ViewerUser(User):
    def __init__(self):
        from BrainPrepLib.viewer.window import Window

        self.application = qt.QApplication.instance() or qt.QApplication([])
        window = Window()
        super().__init__(window, window.panel, window.host)
        window.resize(1366, 700)
        window.show()
        self.activate()

    def activate(self):
        self.window.activateWindow()
        self.pause(0.03)
        self.panel.worklist.table.setFocus()

    def press(self, key):
        from PySide6.QtTest import QTest

        target = self.window.focusWidget() or self.window
        QTest.keyClick(target, qt.Qt.Key_Return if key == "\r" else key)
        self.wait_for_writes()

    def choose(self, selector, node):
        self.pause(0.06)
        index = selector.widget.findText(node.GetName())
        selector.widget.setCurrentIndex(index)
        selector.widget.activated.emit(index)

    def pixels(self, view="Red"):
        return self.host.views[view].renderer.render().astype(int)

    def enlarge(self, view):
        """Or make it small again."""
        from PySide6.QtTest import QTest

        QTest.mouseDClick(self.host.views[view], qt.Qt.LeftButton)

    def turn_wheel(self, widget):
        place, none = qt.QPointF(5, 5), qt.Qt.NoModifier
        turn = qt.QWheelEvent(
            place, place, qt.QPoint(), qt.QPoint(0, -360), qt.Qt.NoButton, none, qt.Qt.NoScrollPhase, False
        )
        qt.QApplication.sendEvent(widget, turn)

    def scroll(self, view):
        place, none = qt.QPointF(50, 50), qt.Qt.NoModifier
        turn = qt.QWheelEvent(
            place, place, qt.QPoint(), qt.QPoint(0, 120), qt.Qt.NoButton, none, qt.Qt.NoScrollPhase, False
        )
        qt.QApplication.sendEvent(self.host.views[view], turn)

    def close(self):
        self.session.forget_unsaved()
        self.window.close()


class SlicerUser(User):
    def __init__(self):
        slicer.util.selectModule("BrainPrep")
        widget = slicer.util.getModuleWidget("BrainPrep")
        super().__init__(slicer.util.mainWindow(), widget.panel, widget.host)
        self.window.resize(1366, 720)

    def start_afresh(self):
        slicer.util.selectModule("BrainPrep")
        super().start_afresh()
        slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView)
        self.pause(0.05)

    def activate(self):
        qt.QApplication.setActiveWindow(self.window)
        self.window.setFocus()

    def press(self, key):
        code = qt.Qt.Key_Return if key == "\r" else ord(key.upper())
        for kind in (qt.QEvent.KeyPress, qt.QEvent.KeyRelease):
            target = qt.QApplication.focusWidget() or self.window
            qt.QApplication.sendEvent(target, qt.QKeyEvent(kind, code, qt.Qt.NoModifier, key))
        self.wait_for_writes()

    def choose(self, selector, node):
        self.pause(0.03)
        selector.widget.setCurrentNode(node)
        selector.widget.nodeActivated(node)

    def pixels(self, view="Red"):
        self.pause(0.05)
        shown = slicer.app.layoutManager().sliceWidget(view).sliceView()
        shown.forceRender()
        grabber = vtk.vtkWindowToImageFilter()
        grabber.SetInput(shown.renderWindow())
        grabber.Update()
        columns, rows, _ = grabber.GetOutput().GetDimensions()
        return np.flipud(
            vtk_to_numpy(grabber.GetOutput().GetPointData().GetScalars()).reshape(rows, columns, 3)
        ).astype(int)

    def enlarge(self, view):
        layout = slicer.app.layoutManager().layoutLogic().GetLayoutNode()
        if layout.GetNumberOfMaximizedViewNodes():
            layout.RemoveAllMaximizedViewNodes()
        elif (node := self.view(view)) is not None:
            layout.AddMaximizedViewNode(node)
        self.pause(0.1)

    def turn_wheel(self, widget):
        turn = qt.QWheelEvent(qt.QPointF(5, 5), -360, qt.Qt.NoButton, qt.Qt.NoModifier)
        qt.QApplication.sendEvent(widget, turn)

    def scroll(self, view):
        slicer.app.layoutManager().sliceWidget(view).sliceView().interactor().MouseWheelForwardEvent()

    def close(self):
        self.start_afresh()
