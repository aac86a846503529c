"""The section with the charts. Only the one on show is drawn."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import Section, Shared
from BrainPrepLib.scene.figures import figures


class ChartsSection(Section):
    def __init__(self, shared: Shared) -> None:
        super().__init__(shared, "Charts")
        self.choice = self.combo([], self._choose)
        self.picture = qt.QLabel()
        self.form.addRow(self.choice)
        self.form.addRow(self.picture)
        self._titles: list[str] = []
        self._chosen = ""
        self._drawn: object = None

    def _choose(self) -> None:
        self._chosen = self.choice.property("currentText")
        self.draw()

    def refresh(self) -> None:
        titles = list(figures(self.controller))
        if titles != self._titles:
            self._titles = titles
            self.choice.clear()
            self.choice.addItems(titles)
            self.choice.setCurrentIndex(titles.index(self._chosen) if self._chosen in titles else 0)

    def draw(self) -> None:
        """Called from the timer, so that drawing never delays a slider or the next case."""
        if not self.picture.isVisible():
            return
        title = self.choice.property("currentText")
        key, draw = figures(self.controller).get(title, (None, None))
        if (title, key) != self._drawn:
            self._drawn = (title, key)
            pixmap = qt.QPixmap()
            if draw is not None:
                pixmap.loadFromData(qt.QByteArray(draw()))
            self.picture.setPixmap(pixmap)
