"""The strip at the top: case, rating, flags, errors and saving. Its size is fixed, so nothing below it ever moves."""

from html import escape
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.section import PanelContext, Section, line_height, plain_label, row, scrolling
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import focal
from BrainPrepLib.scene.rating import Rater
from BrainPrepLib.scene.review import Reviewer

_LINES = 3
_ERROR, _FLAG = "background: #b34700; color: white", "background: #f7e98e; color: black"


class StatusStrip(Section):
    def __init__(self, context: PanelContext, reviewer: Reviewer, rater: Rater) -> None:
        super().__init__(context)
        self._reviewer, self._rater = reviewer, rater
        self.case, self.rating, self.messages = plain_label(), plain_label(), plain_label()
        for label in (self.case, self.rating):
            label.setWordWrap(False)
            label.setStyleSheet("font-weight: bold")
        self.case.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.redo = self.button(_("Redo"), self._redo, _("Make this result again with today's weights; edits are kept"))
        self.undo = self.button(_("Undo (U)"), self.take_back, _("Take back the last change, or else the last rating"))
        for widget in (self.rating, self.redo, self.undo):
            widget.setSizePolicy(qt.QSizePolicy.Maximum, qt.QSizePolicy.Fixed)
        self.messages.setTextFormat(qt.Qt.RichText)
        self.messages.setAlignment(qt.Qt.AlignTop)
        area = scrolling(self.messages)
        area.setFixedHeight(_LINES * line_height() + 4)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.addRow(row(self.case, self.rating, self.redo, self.undo))
        self.form.addRow(area)
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.lines: list[tuple[str, str]] = []
        """What is said, each with its style, the most urgent first."""

    def _redo(self) -> None:
        self.host.install_requirements()
        reviewing = self._reviewer.showing or self.controller.parameters.source is None
        self._reviewer.redo() if reviewing else self.controller.apply()

    def _has_change(self) -> bool:
        state = self.controller.state
        return bool(state.earlier or (state.wanted and state.result))

    def take_back(self) -> None:
        self.controller.undo() if self._has_change() else self._rater.undo()

    def refresh(self) -> None:
        controller, reviewer = self.controller, self._reviewer
        source, outputs = controller.parameters.source, controller.outputs
        summary = None if outputs is None else outputs.summary()
        item = reviewer.item if reviewer.showing or source is None else None
        self.case.setText(item.case.name if item else _("No scan") if source is None else source.GetName())
        saving = reviewer.saves.has() or controller.worker.has("save:")
        doing = (
            _("loading…") if reviewer.loading else _("saving…") if saving else _("working…") if controller.busy else ""
        )
        self.rating.setText(" · ".join(filter(None, [doing, self._rating() if item else ""])))
        predates = summary is not None and focal.predates_check(summary["measures"])
        self.redo.setEnabled(predates or (item is not None and not reviewer.loading and bool(item.problems)))
        self.undo.setEnabled(self._has_change() or self._rater.can_undo)

        settings = controller.parameters.settings
        option, value = settings.spec.live_option, settings.live_value
        caution = _(option.caution_at(value)) if option and value and settings.live_value_matters else ""
        errors = [controller.error, *reviewer.saves.failures, reviewer.warning]
        flags = [controller.notice, *(self._withdrawals() if item else ()), _(focal.PREDATES) * predates, caution]
        flags += [_("Check: {flag}").format(flag=_(flag)) for flag in (summary["flags"] if summary else ())]
        plain = (
            [_describe(summary), *(_(n) for n in summary["notes"] if not option or n != option.caution)]
            if summary
            else []
        )
        plain[1:1] = self._others() if item else ()
        styled = ((_ERROR, errors), (_FLAG, flags), ("", plain or [_("No result yet.")]))
        self.lines = [(text, style) for style, texts in styled for text in dict.fromkeys(texts) if text]
        page = "".join(f'<div style="{style}">{escape(text)}</div>' for text, style in self.lines)
        self.messages.setText(page)
        self.messages.setToolTip(page)

    def _rating(self) -> str:
        item, reader = self._reviewer.item, self._reviewer.name
        assert item is not None
        if (waiting := self._rater.waiting.get(item.case.name)) is not None:
            return _("{rating} once saved").format(rating=_(waiting or "unrated"))
        changing = self.controller.state.wanted is not None or self._reviewer.saves.has(item)
        if reader in item.review.withdrawn or (changing and reader in item.review.ratings):
            return _("withdrawn")
        return _(item.review.rating_by(reader) or "unrated")

    def _withdrawals(self) -> list[str]:
        assert self._reviewer.item is not None
        lapsed = self._reviewer.item.review.withdrawn.values()
        text = _("“{rating}” by {reader} was withdrawn: {cause}.")
        seen = [each for each in lapsed if each.reader == self._reviewer.name or not self._rater.blind]
        return [text.format(rating=_(each.value), reader=each.reader, cause=each.withdrawn_because) for each in seen]

    def _others(self) -> list[str]:
        assert self._reviewer.item is not None
        review = self._reviewer.item.review
        readers = [] if self._rater.blind else dict.fromkeys([*review.ratings, *review.comments])
        said = {
            who: [_(review.rating_by(who)), review.comments.get(who, "")]
            for who in readers
            if who != self._reviewer.name
        }
        return [f"{who}: {', '.join(filter(None, parts))}" for who, parts in said.items() if any(parts)]


def _describe(summary: dict[str, Any]) -> str:
    parts = [_("Brain {volume} ml").format(volume=f"{summary['measures']['brain_ml']:.4g}")]
    parts += [_("edited mask")] if summary["edited"] else []
    parts += [
        _("{seconds} s on {device}").format(seconds=f"{summary['seconds']:.1f}", device=summary["device"].upper())
    ]
    return " · ".join(parts)
