"""Drives BrainPrep.py as Slicer does, in a process of its own.

The scene is slicer-core's real one. What only the application has (its module classes,
the node combo box) is stood in for. This checks the packaging; `make test-slicer` checks the rest.
"""

import importlib.util
import sys
import types
import unittest
from pathlib import Path
from unittest import mock

import slicer
from PySide6 import QtWidgets
from PySide6.QtTest import QTest

application = QtWidgets.QApplication([])
sys.path[:] = [path for path in sys.path if not (Path(path) / "BrainPrepLib/__init__.py").exists()]
module_file = Path(sys.argv[1])
sys.path.insert(0, str(module_file.parent))


class Module:
    def __init__(self, parent):
        self.parent = parent


class Widget:
    def __init__(self, parent):
        self.parent, self.layout = parent, parent.layout()

    def setup(self):
        pass


class Test(unittest.TestCase):
    def delayDisplay(self, message):
        print(message)


class NodeComboBox(QtWidgets.QComboBox):
    node = None

    def setMRMLScene(self, scene):
        pass

    def connect(self, signature, slot):
        self.choose = lambda node: (self.setCurrentNode(node), slot(node))

    def currentNode(self):
        return self.node

    def setCurrentNode(self, node):
        self.node = node


bases = types.SimpleNamespace(
    ScriptedLoadableModule=Module,
    ScriptedLoadableModuleWidget=Widget,
    ScriptedLoadableModuleLogic=object,
    ScriptedLoadableModuleTest=Test,
)
sys.modules |= {
    "qt": types.SimpleNamespace(QIcon=__import__("PySide6.QtGui").QtGui.QIcon),
    "slicer.i18n": types.SimpleNamespace(tr=str),
    "slicer.ScriptedLoadableModule": bases,
    "SampleData": mock.Mock(),
}
slicer.app, slicer.qMRMLNodeComboBox = mock.Mock(**{"layoutManager.return_value": None}), NodeComboBox

spec = importlib.util.spec_from_file_location("BrainPrep", module_file)
module = importlib.util.module_from_spec(spec)
spec.loader.exec_module(module)

from BrainPrepLib.viewer.core import Core  # noqa: E402

core = Core()
slicer.mrmlScene = core.scene
slicer.util.mainWindow = lambda: None
slicer.util.loadVolume = lambda path, properties=None: core.logics["Volumes"].AddArchetypeVolume(path, "Colin27", 0)

description = types.SimpleNamespace()
module.BrainPrep(description)
assert not description.icon.isNull()
slicer.app.connect.call_args.args[1]()
sample = sys.modules["SampleData"].SampleDataLogic.registerCustomSampleDataSource.call_args.kwargs

parent = QtWidgets.QWidget()
QtWidgets.QVBoxLayout(parent)
widget = module.BrainPrepWidget(parent)
widget.setup()
widget.enter()
early = {"torch", *sys.modules["BrainPrepLib.panel.slicer_app.requirements"]._PACKAGES} & sys.modules.keys()
assert not early, f"the panel must open before these are installed: {early}"
panel = widget.panel
panel.process.volume.widget.choose(sample["customDownloader"](None))
panel.process.apply.click()
while panel.session.busy:
    QTest.qWait(50)
assert panel.screen.outputs.get("brain") is not None, panel.session.messages.error
with mock.patch.object(slicer.util, "selectModule"), mock.patch.object(slicer.util, "getModuleWidget") as editor:
    panel.edit_mask.edit.click()
editor().editor.setSegmentationNode.assert_called_once_with(panel.screen.outputs.get("mask"))
widget.exit()
assert not any(shortcut.isEnabled() for shortcut in panel.shortcuts.values())
widget.cleanup()
assert panel.session.worker.pid is None

module.BrainPrepTest().runTest()
assert "torch" not in sys.modules
print("ran from", Path(sys.modules["BrainPrepLib"].__file__).parents[1])
