"""What the sections have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.host import Host, NodeSelector
from BrainPrepLib.scene.controller import Controller

Action = Callable[[], object]


@dataclass(frozen=True)
class Shared:
    host: Host
    controller: Controller
    guard: Callable[[Action], Callable[..., None]]
    """Makes a slot of an action: it is deaf while widgets are being refreshed, and shows its failure."""


class Section:
    """Widgets never hold state: actions change the controller, and `refresh` shows it."""

    def __init__(self, shared: Shared, title: str, *, collapsed: bool = False) -> None:
        self.host, self.controller, self.guard = shared.host, shared.controller, shared.guard
        self.widget, self.body = shared.host.section(title, collapsed=collapsed)
        self.form = qt.QFormLayout(self.body)
        self.form.setFieldGrowthPolicy(qt.QFormLayout.AllNonFixedFieldsGrow)
        self._companions: dict[str, NodeSelector] = {}

    def refresh(self) -> None:
        for role, selector in self._companions.items():
            selector.select(self.controller.parameters.companion(role))

    def button(self, text: str, action: Action, tip: str = "") -> Any:
        button = qt.QPushButton(text)
        button.setToolTip(tip)
        button.clicked.connect(self.guard(action))
        return button

    def combo(self, items: list[str], action: Action) -> Any:
        combo = qt.QComboBox()
        combo.addItems(items)
        combo.currentIndexChanged.connect(self.guard(action))
        return combo

    def slider(self, low: int, high: int, on_move: Action, on_rest: Action | None = None) -> Any:
        """`on_rest` follows a release, and each change by key, wheel or click."""
        slider = qt.QSlider(qt.Qt.Horizontal)
        slider.setRange(low, high)
        rest = on_rest or on_move
        slider.valueChanged.connect(self.guard(lambda: on_move() if slider.isSliderDown() else rest()))
        slider.sliderReleased.connect(self.guard(rest))
        return slider

    def companion(self, role: str, classes: list[str], then: Action = lambda: None) -> Any:
        def chosen() -> None:
            self.controller.parameters.set_companion(role, self._companions[role].current())
            then()

        self._companions[role] = self.host.node_selector(classes, self.guard(chosen))
        return self._companions[role].widget

    def show_row(self, field: Any, visible: bool) -> None:
        field.setVisible(visible)
        if (caption := self.form.labelForField(field)) is not None:
            caption.setVisible(visible)

    def ask_file(self, title: str, kinds: str = "") -> Path | None:
        return _path(qt.QFileDialog.getOpenFileName(self.widget, title, "", kinds))

    def ask_folder(self, title: str) -> Path | None:
        return _path(qt.QFileDialog.getExistingDirectory(self.widget, title))

    def ask_new_file(self, title: str, suggestion: Path) -> Path | None:
        return _path(qt.QFileDialog.getSaveFileName(self.widget, title, str(suggestion)))


def _path(answer: Any) -> Path | None:
    text = answer[0] if isinstance(answer, tuple) else answer  # PySide6 adds the chosen filter
    return Path(text) if text else None


def row(*widgets: Any) -> Any:
    holder = qt.QWidget()
    layout = qt.QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def plain_label() -> Any:
    """For text that may hold a user's: it is never taken for markup."""
    label = qt.QLabel()
    label.setTextFormat(qt.Qt.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(qt.Qt.TextSelectableByMouse)
    label.setMinimumWidth(1)  # a long path must not widen the panel
    return label


def set_text(label: Any, text: str) -> None:
    label.setText(text)
    label.setVisible(bool(text))


def plain_tip(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""
