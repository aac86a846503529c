import pytest
from PySide6 import QtCore, QtWidgets
from PySide6.QtTest import QTest

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.outputs import add_scan_node
from BrainPrepLib.viewer.window import Window


class User:
    """Works the real window as a person would."""

    def __init__(self):
        self.window = Window()
        self.panel, self.scene = self.window.panel, self.window.host.scene
        self.controller, self.reviewer = self.panel.controller, self.panel.reviewer
        self.questions, self.answer = [], False
        self.window.host.confirm = lambda question: self.questions.append(question) or self.answer
        self.window.show()
        self.window.activateWindow()
        QTest.qWait(30)

    def click(self, button):
        assert button.isEnabled()
        QTest.mouseClick(button, QtCore.Qt.MouseButton.LeftButton)

    def press(self, key):
        QTest.keyClick(self.window, key)

    def choose(self, selector, node):
        index = selector.widget.findText(node.GetName())
        selector.widget.setCurrentIndex(index)
        selector.widget.activated.emit(index)

    def add(self, volume, name="head"):
        node = add_scan_node(self.scene, name, Patch.filling(volume))
        self.choose(self.panel.process.volume, node)
        return node

    def apply(self, until=""):
        self.click(self.panel.process.apply)
        self.window.wait(until)

    def output(self, role):
        return self.controller.outputs.get(role)

    def voxels(self, role):
        return nodes.voxels(self.output(role)).copy()

    def pixels(self, view="Red"):
        return self.window.host.views[view].renderer.render().astype(int)

    def count(self, colour, view="Red"):
        return int((abs(self.pixels(view) - colour).max(axis=2) < 12).sum())

    @property
    def error(self):
        return self.panel.error.text()


@pytest.fixture
def new_user(caplog):
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication([])
    users = []
    yield lambda: users.append(User()) or users[-1]
    for user in users:
        user.window.close()
    application.processEvents()
    assert not [entry for entry in caplog.get_records("call") if entry.exc_info]


@pytest.fixture
def user(new_user):
    return new_user()
