"""The buttons that rate a case, its reasons and its comment. They stay in sight on every page during a review."""

from functools import partial
from typing import Any

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.study.review.database import ACCEPT, NEEDS_EDITING, REASONS, REJECT


class RatingSection(Section):
    """`keys_owner` gets the focus back when a comment is finished."""

    def __init__(self, context: PanelContext, keys_owner: Any) -> None:
        super().__init__(context)
        self._reviewer, self._rater = self.workspace.reviewer, self.workspace.rater
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self._add_reasons()
        self.previous = self.button(_("◀ P"), partial(self._reviewer.step, -1), _("Go to the previous case"))
        self.next = self.button(_("N ▶"), partial(self._reviewer.step, 1), _("Go to the next case"))
        asks_why = _("The button stays on the case, so that you can say why. The key goes on to the next case.")
        words = {
            ACCEPT: (_("Accept (A)"), _("Accept the result on screen, and go on to the next case")),
            REJECT: (_("Reject (X)"), asks_why),
            NEEDS_EDITING: (_("Needs edit (E)"), asks_why),
        }
        self.ratings = {
            value: self.button(title, partial(self._rate, value), tip) for value, (title, tip) in words.items()
        }
        for button in (self.previous, self.next):
            button.setMaximumWidth(46)
        self.form.addRow(row(self.previous, *self.ratings.values(), self.next))
        self.comment = self.control(qt.QLineEdit(), _("Your comment on this case. Press Enter to use the keys again."))
        self.comment.setPlaceholderText(_("Comment"))
        self.comment.setFocusPolicy(qt.Qt.ClickFocus)
        self.comment.textEdited.connect(self.guard(lambda: self._rater.comment(self.comment.property("text"))))
        self.comment.returnPressed.connect(lambda *_none: (self.comment.clearFocus(), keys_owner.setFocus()))
        self.form.addRow(self.comment)

    def _add_reasons(self) -> None:
        self._why = qt.QWidget()
        grid, tip = qt.QGridLayout(self._why), _("Why the case is rejected or needs an edit. Its number is its key.")
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(0)
        self.reasons = [
            self.check_box(f"{index + 1} {_(reason)}", partial(self._rater.toggle_reason, index), tip)
            for index, reason in enumerate(REASONS)
        ]
        for index, box in enumerate(self.reasons):
            grid.addWidget(box, *divmod(index, 3))
        self.form.addRow(self._why)

    def _ticked(self) -> tuple[str, ...]:
        item = self._reviewer.item
        return () if item is None else item.review.reasons.get(self._reviewer.name, ())

    def _rate(self, value: str) -> None:
        self.workspace.rate(value, go_on=value == ACCEPT or bool(self._ticked()))

    def refresh(self) -> None:
        reviewer, item = self._reviewer, self._reviewer.item
        self.widget.setVisible(reviewer.worklist is not None)
        text = "" if item is None else item.review.comments.get(reviewer.name, "")
        if self.comment.property("text") != text:
            self.comment.setText(text)
        own = "" if item is None else self._rater.waiting.get(item.case.name, item.review.rating_by(reviewer.name))
        self._why.setVisible(own in (REJECT, NEEDS_EDITING) or bool(self._ticked()))
        for reason, box in zip(REASONS, self.reasons, strict=True):
            box.setChecked(reason in self._ticked())
        position, count = reviewer.position, len(reviewer.listing.groups)
        self.previous.setEnabled(bool(position))
        self.next.setEnabled(bool(count) and position != count - 1)
        self.comment.setEnabled(reviewer.seen is not None)
        for widget in (*self.ratings.values(), *self.reasons):
            widget.setEnabled(item is not None and not reviewer.loading)
