"""Qt under one name: Slicer's PythonQt, or else PySide6 laid out like it."""

import sys
from typing import Any


class _PySide:
    def __getattr__(self, name: str) -> Any:
        from PySide6 import QtCore, QtGui, QtWidgets

        return getattr(next((module for module in (QtWidgets, QtGui) if hasattr(module, name)), QtCore), name)


def _binding() -> Any:
    if "PythonQt" not in sys.modules:
        return _PySide()
    import qt

    return qt


qt = _binding()
