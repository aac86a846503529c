"""What the sections have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.host import Host, NodeSelector
from BrainPrepLib.panel.widgets.events import EventWatcher, pass_on
from BrainPrepLib.scene.mrml import parameters
from BrainPrepLib.scene.mrml.nodes import Node
from BrainPrepLib.scene.sync.gestures import Gestures
from BrainPrepLib.scene.sync.screen import Screen
from BrainPrepLib.workspace.workspace import Workspace

Action = Callable[[], object]


@dataclass(frozen=True)
class PanelContext:
    """What every section works with."""

    host: Host
    workspace: Workspace
    screen: Screen
    gestures: Gestures
    guard: Callable[[Action], Callable[..., None]]
    """Makes a slot of an action: it is deaf while widgets are being refreshed, and shows its failure."""


class Section:
    """Widgets never hold state: actions change the workspace, and `refresh` shows it."""

    def __init__(self, context: PanelContext) -> None:
        self.host, self.workspace, self.screen, self.guard = (
            context.host,
            context.workspace,
            context.screen,
            context.guard,
        )
        self.session, self.messages = context.workspace.session, context.workspace.session.messages
        self.widget = qt.QWidget()
        self.form = qt.QFormLayout(self.widget)
        self.form.setFieldGrowthPolicy(qt.QFormLayout.AllNonFixedFieldsGrow)
        self.form.setContentsMargins(3, 3, 3, 3)
        self.form.setVerticalSpacing(3)
        self._companions: dict[str, NodeSelector] = {}
        self._no_wheel = EventWatcher(qt.QEvent.Wheel, pass_on)

    def refresh(self) -> None:
        for role, selector in self._companions.items():
            selector.select(self.chosen_companion(role))

    def chosen_companion(self, role: str) -> Node | None:
        scan = self.screen.node
        return None if scan is None or scan.GetScene() is None else parameters.companion(scan, role)

    def control(self, widget: Any, tip: str) -> Any:
        """Give a control its tooltip, and make it deaf to the wheel, which a user turns to scroll and not to edit."""
        widget.setToolTip(tip)
        for each in (widget, *widget.findChildren(qt.QComboBox)):
            each.installEventFilter(self._no_wheel)
        return widget

    def button(self, text: str, action: Action, tip: str) -> Any:
        """Make a button. It takes no focus, or the space bar would press it again."""
        button = self.control(qt.QPushButton(text), tip)
        button.setFocusPolicy(qt.Qt.NoFocus)
        button.setMinimumWidth(24)
        button.clicked.connect(self.guard(action))
        return button

    def menu_button(self, text: str, tip: str) -> tuple[Any, Any]:
        """A button, and the empty menu that it opens."""
        button = self.control(qt.QPushButton(text), tip)
        button.setFocusPolicy(qt.Qt.NoFocus)
        button.setMinimumWidth(24)
        menu = qt.QMenu(button)
        menu.setProperty("toolTipsVisible", True)
        button.setMenu(menu)
        return button, menu

    def menu_entry(self, menu: Any, text: str, action: Action, tip: str = "") -> Any:
        """What follows a tab in `text` is shown as its key."""
        entry = menu.addAction(text)
        entry.setToolTip(tip)
        entry.triggered.connect(self.guard(action))
        return entry

    def menu_choice(self, menu: Any, text: str, action: Action, tip: str = "") -> Any:
        """An entry with a tick, which `refresh` sets."""
        entry = self.menu_entry(menu, text, action, tip)
        entry.setCheckable(True)
        entry.triggered.connect(lambda *_checked: self.messages.note_change())
        return entry

    def check_box(self, text: str, action: Action, tip: str) -> Any:
        box = self.control(qt.QCheckBox(text), tip)
        box.setFocusPolicy(qt.Qt.TabFocus)
        box.toggled.connect(self.guard(action))
        return box

    def combo(self, items: list[str], action: Action, tip: str) -> Any:
        combo = self.control(qt.QComboBox(), tip)
        combo.addItems(items)
        combo.setFocusPolicy(qt.Qt.TabFocus)
        combo.currentIndexChanged.connect(self.guard(action))
        return combo

    def slider(self, limits: tuple[int, int], tip: str, on_move: Action, on_rest: Action | None = None) -> Any:
        """Make a slider. `on_rest` is called after a release, and after each change by key or click."""
        slider = self.control(qt.QSlider(qt.Qt.Horizontal), tip)
        slider.setRange(*limits)
        slider.setFocusPolicy(qt.Qt.TabFocus)  # after a drag, the arrow keys should still belong to the views
        rest = on_rest or on_move
        slider.valueChanged.connect(self.guard(lambda: on_move() if slider.isSliderDown() else rest()))
        slider.sliderReleased.connect(self.guard(rest))
        return slider

    def companion(self, role: str, classes: list[str], tip: str, then: Action = lambda: None) -> Any:
        def chosen() -> None:
            if (scan := self.screen.node) is not None:
                parameters.set_companion(scan, role, self._companions[role].current())
                self.screen.report()
                then()
            self.messages.note_change()

        self._companions[role] = self.host.node_selector(classes, self.guard(chosen))
        return self.control(self._companions[role].widget, tip)

    def show_row(self, field: Any, visible: bool) -> None:
        field.setVisible(visible)
        if (caption := self.form.labelForField(field)) is not None:
            caption.setVisible(visible)

    def ask_file(self, title: str, kinds: str = "") -> Path | None:
        return _path(qt.QFileDialog.getOpenFileName(self.widget, title, "", kinds))

    def ask_folder(self, title: str, start: Path | None = None) -> Path | None:
        return _path(qt.QFileDialog.getExistingDirectory(self.widget, title, str(start or "")))

    def ask_new_file(self, title: str, suggestion: Path) -> Path | None:
        return _path(qt.QFileDialog.getSaveFileName(self.widget, title, str(suggestion)))


def _path(answer: Any) -> Path | None:
    text = answer[0] if isinstance(answer, tuple) else answer  # PySide6 adds the chosen filter
    return Path(text) if text else None


def row(*widgets: Any) -> Any:
    holder = qt.QWidget()
    layout = qt.QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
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


def pixmap_of(image_file: bytes) -> Any:
    pixmap = qt.QPixmap()
    pixmap.loadFromData(qt.QByteArray(image_file))
    return pixmap


def scrolling(widget: Any) -> Any:
    area = qt.QScrollArea()
    area.setWidget(widget)
    area.setWidgetResizable(True)
    area.setFrameShape(qt.QFrame.NoFrame)
    area.setFocusPolicy(qt.Qt.NoFocus)
    return area


def plain_tip(text: str) -> str:
    return f"<p>{escape(text)}</p>" if text else ""


def line_height() -> int:
    """The height of one line of text, in pixels."""
    return int(qt.QFontMetrics(qt.QApplication.font()).lineSpacing())
