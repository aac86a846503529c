"""What the panel's further windows have in common."""

from typing import Any

from BrainPrepLib.panel.binding import qt


def dialog_of(parent: Any, title: str, size: tuple[int, int], *widgets: Any) -> Any:
    """A window with these widgets one above the other. Enter presses none of its buttons."""
    dialog = qt.QDialog(parent)
    dialog.setWindowTitle(title)
    dialog.resize(*size)
    layout = qt.QVBoxLayout(dialog)
    for widget in widgets:
        layout.addWidget(widget)
    for button in dialog.findChildren(qt.QPushButton):
        button.setAutoDefault(False)
    return dialog
