"""The panel runs under PythonQt in Slicer, which refuses some of what PySide6 accepts."""

import ast
import re

import pytest
from PySide6 import QtCore, QtGui, QtWidgets

from support import ROOT

CLASSES = [
    value
    for module in (QtWidgets, QtGui, QtCore)
    for value in (getattr(module, name) for name in dir(module))
    if isinstance(value, type) and issubclass(value, QtCore.QObject)
]
PROPERTIES = {
    kind.staticMetaObject.property(n).name() for kind in CLASSES for n in range(kind.staticMetaObject.propertyCount())
}
OURS = {"current", "position", "items", "values", "keys", "key", "summary", "mask", "format"}  # never on a Qt object
PROPERTIES -= {"currentRow"}  # a property of lists, but not of the tables that we use


# Values, statics and plain methods
NOT_OBJECTS = r"(event|picture)\.|.*Rect\(\)\.|qt\.QApplication\.|.*\.(layout|widget)\(\)$|.*\.property\('size\w*'\)\."


def faults(source):
    for node in ast.walk(ast.parse(source)):
        text = ast.unparse(node) if isinstance(node, ast.expr) else ""
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func).rpartition(".")[2]
            is_method = isinstance(node.func, ast.Attribute)
            if is_method and name in PROPERTIES - OURS and not node.args and not re.match(NOT_OBJECTS, text):
                yield f"{text}: a getter named like a property"
            if node.keywords and (text.startswith("qt.") or re.match(r"(set|add|insert)[A-Z]", name)):
                yield f"{text}: keyword arguments"
            if name in ("Signal", "bytes") or (name == "isinstance" and "qt." in text):
                yield f"{text}: unreliable under PythonQt"
        if isinstance(node, ast.Attribute) and re.fullmatch(r"qt\.Q\w+\.[A-Z]\w+\.[A-Z]\w+", text):
            yield f"{text}: a scoped enum"
        if isinstance(node, ast.ClassDef) and any(ast.unparse(base).startswith("qt.") for base in node.bases):
            yield f"{node.name}: a subclass of a Qt class"
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("PySide6"):
            yield "an import of PySide6"


@pytest.mark.parametrize(
    "path",
    sorted(set((ROOT / "BrainPrepLib/panel").rglob("*.py")) - {ROOT / "BrainPrepLib/panel/binding.py"}),
    ids=lambda path: path.name,
)
def test_the_panel_keeps_to_what_both_bindings_accept(path):
    allowed = ["EventWatcher: a subclass of a Qt class"]  # both bindings call its `eventFilter`
    assert [fault for fault in faults(path.read_text(encoding="utf-8")) if fault not in allowed] == []


@pytest.mark.parametrize(
    "code",
    [
        "slider.value()",
        "combo.currentIndex()",
        "table.rowCount()",
        "qt.QLabel('a', parent=w)",
        "qt.Qt.AlignmentFlag.AlignLeft",
        "bytes(array)",
        "class A(qt.QWidget): pass",
        "from PySide6 import QtCore",
    ],
)
def test_each_kind_of_fault_is_caught(code):
    assert list(faults(code))
