"""The row that leads a reader through the changed lesions. It is there only in their view."""

from functools import partial

from BrainPrepLib.analyses.change.lesions import KINDS, ChangedLesion, Verdict
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import PanelContext, Section, line_height, plain_label, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.scene.sync.changes import ChangeViews
from BrainPrepLib.scene.sync.gestures import ADD_LESION
from BrainPrepLib.study.changes.readings import Reading


class ChangedLesionsSection(Section):
    def __init__(self, context: PanelContext, views: ChangeViews) -> None:
        super().__init__(context)
        self._views, self._gestures, review = views, context.gestures, self.workspace.lesion_review
        self._review = review
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 6)
        self.title, self.counts = plain_label(), plain_label()
        font = qt.QFont()
        font.setBold(True)
        self.title.setFont(font)
        text = qt.QWidget()  # of one height, so that the buttons stay under the mouse
        text.setFixedHeight(5 * line_height())
        layout = qt.QVBoxLayout(text)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        for label in (self.title, self.counts):
            layout.addWidget(label)
        self.form.addRow(text)
        self.previous = self.button("◀", partial(views.step, -1), _("Go to the previous lesion (Shift+F)"))
        self.next = self.button(_("F ▶"), partial(views.step, 1), _("Go to the next lesion"))
        self.confirm = self.button("", review.confirm, _("Only what you confirm is counted"))
        self.dismiss = self.button(_("Dismiss (Q)"), review.dismiss, _("This is no changed lesion"))
        self.more, menu = self.menu_button(_("More"), _("Add a lesion, or correct the kind of this one"))
        self.add = self.menu_choice(menu, _("Add a missed lesion\tI"), partial(self._gestures.choose, ADD_LESION))
        titles = (_("Confirm as new"), _("Confirm as larger"), _("Confirm as smaller"))
        self.kinds = {
            kind: self.menu_entry(menu, title, partial(review.correct_kind, kind))
            for kind, title in zip(KINDS, titles, strict=True)
        }
        for button in (self.previous, self.next):
            button.setMaximumWidth(46)
        tip = _("The images have changed since you decided. This decides in the same way at the same places.")
        self.take_over = self.button("", review.take_over, tip)
        self.form.addRow(self.take_over)
        self.form.addRow(row(self.previous, self.confirm, self.dismiss, self.more, self.next))

    def refresh(self) -> None:
        self.widget.setVisible(self._views.shows_lesions)
        reading, lesion = self._review.reading, self._review.current
        is_empty = reading is not None and not reading.lesions
        if reading is None:
            self.title.setText(_("No comparison") if self.workspace.comparer.problem else _("Comparing the visits…"))
        elif lesion is None:
            self.title.setText(_("No candidates. Scroll through the images yourself.") if is_empty else "")
        else:
            self.title.setText(_describe(lesion, reading))
        caution = _("The list can miss changes, and an empty list does not mean no change.")
        self.counts.setText(caution if reading is None else f"{_counts(reading)} {caution}".strip())
        self.confirm.setText(_("I see no change (Y)") if is_empty else _("Confirm (Y)"))
        self.confirm.setEnabled(lesion is not None or (is_empty and reading is not None and not reading.is_marked_read))
        for button in (self.previous, self.dismiss, self.next):
            button.setVisible(not is_empty)
            button.setEnabled(reading is not None)
        for entry in self.kinds.values():
            entry.setVisible(lesion is not None)
        self.add.setChecked(self._gestures.tool == ADD_LESION)
        offers = () if reading is None else reading.offers
        self.take_over.setVisible(bool(offers))
        self.take_over.setText(_("Take over my earlier decisions ({count})").format(count=len(offers)))


def _describe(lesion: ChangedLesion, reading: Reading) -> str:
    candidates = sum(bool(each.number) for each in reading.lesions)
    name = _("Candidate {number} of {count}") if lesion.number else _("Added by you")
    volume = _("{volume:.0f} mm³") if lesion.is_outlined else _("no outline, so counted as {volume:.0f} mm³")
    since = _("{direction} than before").format(direction=_(lesion.direction)) if lesion.direction else ""
    facts = ", ".join(filter(None, (since, volume.format(volume=lesion.volume_mm3), _(lesion.side), _(lesion.place))))
    kind = _("proposed as {kind}") if not lesion.verdict else _("confirmed as {kind}")
    state = _("dismissed") if lesion.verdict is Verdict.DISMISSED else kind.format(kind=_(lesion.kind))
    return f"{name.format(number=lesion.number, count=candidates)}, {state}\n{facts[0].upper()}{facts[1:]}"


def _counts(reading: Reading) -> str:
    dismissed = sum(lesion.verdict is Verdict.DISMISSED for lesion in reading.lesions)
    counts = _("{confirmed} confirmed, {dismissed} dismissed, {left} to go.")
    if reading.is_complete:
        counts = _("Finished: {confirmed} confirmed, {dismissed} dismissed.")
    text = counts.format(confirmed=len(reading.confirmed), dismissed=dismissed, left=len(reading.undecided))
    return text if reading.lesions or reading.is_complete else ""
