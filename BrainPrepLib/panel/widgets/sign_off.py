"""The row that says who has looked at a defaced scan, and the window in which a reader does that."""

from functools import partial

from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.dialogs import dialog_of
from BrainPrepLib.panel.widgets.section import PanelContext, Section, pixmap_of, plain_label, plain_tip, row
from BrainPrepLib.panel.words import _
from BrainPrepLib.study.review.database import FACE_GONE, FACE_LEFT
from BrainPrepLib.workspace.exchange.sign_off import SignOff

_PICTURE_HEIGHT = 520


def _describe(sign_off: SignOff) -> str:
    if refusals := sign_off.earlier_refusals:
        text = _("Held back: {readers} saw a face in an earlier defaced scan. {remedy}")
        again = _("Tick “Defaced scan” in the settings, press Apply, and sign off the new one.")
        remedy = _("No anonymised copy holds the scan until this one is signed off.") if sign_off.has_file else again
        return text.format(readers=", ".join(refusals), remedy=remedy)
    verdicts = sign_off.verdicts
    sentences = {FACE_LEFT: _("{readers} saw a face in it."), FACE_GONE: _("{readers} signed it off.")}
    readers = {verdict: ", ".join(who for who in verdicts if verdicts[who] == verdict) for verdict in sentences}
    said = " ".join(sentences[verdict].format(readers=who) for verdict, who in readers.items() if who)
    return _("Defaced scan: {said}").format(said=said or _("nobody has looked at it."))


class SignOffSection(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._sign_off = sign_off = self.workspace.sign_off
        self._drawn = b""
        self.state, self.heading, self.picture = plain_label(), plain_label(), plain_label()
        self.state.setWordWrap(False)  # with a label that wraps, Slicer scrolls the panel and does not shrink its list
        self.state.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.look = self.button(_("Look at the skin…"), partial(sign_off.show, True), _("Before and after defacing"))
        self.look.setSizePolicy(qt.QSizePolicy.Fixed, qt.QSizePolicy.Fixed)
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.addRow(row(self.state, self.look))
        self.picture.setAlignment(qt.Qt.AlignCenter)
        self.picture.setMinimumHeight(_PICTURE_HEIGHT)
        about = plain_label()
        about.setText(
            _(
                "Above is the scan, and below the defaced scan. No eyes, nose or mouth should be left below. "
                "The upper rim of an ear may remain."
            )
        )
        tip = _("An anonymised copy may then hold this scan, even if its defacing was flagged")
        self.gone = self.button(_("Sign off: the face is gone"), partial(sign_off.decide, FACE_GONE), tip)
        tip = _("No anonymised copy will hold this scan, until a new defaced scan is signed off")
        self.left = self.button(_("A face is left"), partial(sign_off.decide, FACE_LEFT), tip)
        self.next = self.button(_("Next scan"), sign_off.go_on, _("Go to the next one that you have not judged"))
        self.close = self.button(_("Close"), partial(sign_off.show, False), _("The picture is not stored"))
        parts = self.heading, self.picture, about, row(self.gone, self.left, self.next, self.close)
        self.dialog = dialog_of(self.widget, _("The skin before and after defacing"), (780, 620), *parts)
        self.dialog.rejected.connect(self.guard(partial(sign_off.show, False)))

    def refresh(self) -> None:
        sign_off, item = self._sign_off, self.workspace.reviewer.item
        self.widget.setVisible(sign_off.applies)
        state = _describe(sign_off) if sign_off.applies else ""
        self.state.setText(state)
        self.state.setToolTip(plain_tip(state))
        self.look.setVisible(sign_off.has_file and not self.session.edit_state.read_only)
        if not sign_off.picture:
            self.picture.setText(_(sign_off.problem or "Drawing the skin…"))
        elif sign_off.picture is not self._drawn:
            pixmap = pixmap_of(sign_off.picture).scaledToHeight(_PICTURE_HEIGHT, qt.Qt.SmoothTransformation)
            self.picture.setPixmap(pixmap)
        self._drawn = sign_off.picture
        if sign_off.is_open != self.dialog.isVisible():
            self.dialog.setVisible(sign_off.is_open)
        if sign_off.is_open and item is not None:
            self.heading.setText(" · ".join(filter(None, [item.case.name, state])))
            self.next.setEnabled(sign_off.following is not None)
            for button in (self.gone, self.left):
                button.setEnabled(bool(sign_off.picture))
