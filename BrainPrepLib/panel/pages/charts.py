"""The page with the charts. Only the one on show is drawn."""

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, pixmap_of
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality.charts import Curves
from BrainPrepLib.scene.views import figures


class ChartsSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._titles = {
            figures.DICE: _("Dice by slice"),
            figures.HISTOGRAMS: _("Histograms"),
            figures.FIELDS: _("Correction by λ"),
            figures.VARIATION: _("Grey and white matter by λ"),
            figures.KSPACE: _("k-space"),
        }
        self.choice = self.combo(
            [], self._choose, _("Which chart to show. A click on Dice by slice goes to that slice.")
        )
        self.picture, self.plot = qt.QLabel(), self.host.plot(self._clicked)
        for widget in (self.choice, self.picture, self.plot.widget):
            self.form.addRow(widget)
        self.names: list[str] = []
        self._chosen = ""
        self._drawn: object = ()

    def _shown(self) -> str:
        return self._chosen if self._chosen in self.names else next(iter(self.names), "")

    def _choose(self) -> None:
        self._chosen = self.names[self.choice.property("currentIndex")]
        self.draw()

    def _clicked(self, value: float) -> None:
        if self._shown() == figures.DICE:
            self.guard(lambda: figures.go_to_height(self.session, self.screen, value))()

    def refresh(self) -> None:
        names = list(figures.figures(self.session, self.screen))
        if names != self.names:
            self.names = names
            self.choice.clear()
            self.choice.addItems([self._titles[name] for name in names])
            self.choice.setCurrentIndex(names.index(self._shown()) if names else -1)

    def draw(self) -> None:
        """Called from the timer, so that drawing never delays a slider or the next case."""
        if not self.widget.isVisible():
            return
        key, make = figures.figures(self.session, self.screen).get(self._shown(), (None, None))
        if (self._shown(), key) != self._drawn:
            self._drawn, figure = (self._shown(), key), None if make is None else make()
            self.plot.widget.setVisible(isinstance(figure, Curves))
            self.picture.setVisible(not isinstance(figure, Curves))
            if isinstance(figure, Curves):
                self.plot.draw(figure)
            else:
                self.picture.setPixmap(qt.QPixmap() if figure is None else pixmap_of(figures.as_png(figure)))
