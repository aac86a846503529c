"""The strip at the top: case, rating, flags, errors and saving. Its size is fixed, so nothing below it ever moves."""

from html import escape

from BrainPrepLib.flags import Code
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.widgets.section import (
    PanelContext,
    Section,
    line_height,
    plain_label,
    plain_tip,
    row,
    scrolling,
)
from BrainPrepLib.panel.words import _
from BrainPrepLib.quality import faded_lesions, ranking
from BrainPrepLib.quality.measures import LISTED
from BrainPrepLib.scene.sync.gestures import PULL
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.integrity import MISSING
from BrainPrepLib.worker.slots import Kind

_LINES = 3
_ERROR, _FLAG = "background: #b34700; color: white", "background: #f7e98e; color: black"


class StatusStrip(Section):
    def __init__(self, context: PanelContext) -> None:
        super().__init__(context)
        self._gestures = context.gestures
        self._reviewer, self._rater = self.workspace.reviewer, self.workspace.rater
        self.case, self.rating, self.label = plain_label(), plain_label(), plain_label()
        for label in (self.case, self.rating):
            label.setWordWrap(False)
            font = qt.QFont()  # a style sheet would keep its colour when the theme changes
            font.setBold(True)
            label.setFont(font)
        self.case.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        self.redo = self.button(_("Redo"), self._redo, _("Make this result again with today's weights; edits are kept"))
        self.undo = self.button(
            _("Undo (U)"), self.workspace.undo, _("Take back the last change, or else the last rating")
        )
        self.locate = self.button(_("Locate…"), self._locate, _("Choose the folder that the scans have moved to"))
        for widget in (self.rating, self.locate, self.redo, self.undo):
            widget.setSizePolicy(qt.QSizePolicy.Maximum, qt.QSizePolicy.Fixed)
        self.label.setTextFormat(qt.Qt.RichText)
        self.label.setAlignment(qt.Qt.AlignTop)
        area = scrolling(self.label)
        area.setFixedHeight(_LINES * line_height() + 4)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.addRow(row(self.case, self.rating, self.locate, self.redo, self.undo))
        self.identity = plain_label()
        self.identity.setWordWrap(False)
        self.identity.setToolTip(_("From the scan's own header. BrainPrep does not store it."))
        self.identity.setVisible(False)
        self.form.addRow(self.identity)
        self.form.addRow(area)
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self.lines: list[tuple[str, str]] = []
        """What is said, each with its style, the most urgent first."""

    def _redo(self) -> None:
        self.host.install_requirements()
        self._reviewer.redo() if self._reviewer.seen is not None else self.screen.apply()

    def _locate(self) -> None:
        if (folder := self.ask_folder(_("Choose the folder that the scans have moved to"))) is not None:
            self.workspace.opener.locate(folder)

    def refresh(self) -> None:
        session, reviewer, result = self.session, self._reviewer, self.session.edit_state.result
        item = reviewer.item if reviewer.seen is not None or reviewer.loading else None
        self.case.setText(_title(item) if item else _("No scan") if session.source is None else session.source.name)
        worklist = reviewer.worklist
        self.identity.setText("" if item is None or worklist is None else worklist.identity_of(item.case))
        # Once shown, its line stays for the rest of the study.
        has_line = bool(self.identity.property("text")) or not self.identity.isHidden()
        self.identity.setVisible(has_line and worklist is not None)
        saving = reviewer.saves.has() or session.worker.has(Kind.SAVE)
        doing = _("loading…") if reviewer.loading else _("saving…") if saving else _("working…") if session.busy else ""
        self.rating.setText(" · ".join(filter(None, [doing, self._rating() if item else ""])))
        predates = "" if result is None else faded_lesions.earlier_field_notice(result.settings.method, result.measures)
        flagged = bool(item and item.problems) or bool(result and result.flags)
        self.redo.setEnabled(bool(predates) or (item is not None and not reviewer.loading and flagged))
        self.locate.setVisible(item is not None and item.scan == MISSING and item.case.path is not None)
        self.undo.setEnabled(self.workspace.can_undo)

        option, value = session.settings.spec.live_option, session.settings.live_value
        caution = _(option.caution_at(value)) if option and value and session.settings.live_value_matters else ""
        errors = [self.messages.error, *reviewer.unsaved, reviewer.warning, self._mismatch()]
        raised = () if result is None else result.flags
        checks = [_("Check: {flag}").format(flag=_(flag)) for flag in ranking.causes(raised)]
        flags = [
            self.messages.notice,
            self._tool(),
            _(session.edit_state.read_only),
            _("Left out, and needs no rating. {reason}").format(reason=item.left_out) if item and item.left_out else "",
            *checks,
            *(item.guesses if item else ()),
            *(self._other_series() if item else ()),
            *(self._withdrawals() if item else ()),
            _(predates),
            caution,
        ]
        notes = [] if result is None else [_(note) for note in result.notes if not option or note != option.caution]
        if item is not None and item.record is not None:
            notes = [note for note in (*item.record.visit_notes, *notes) if note not in item.guesses]
        plain = [*([_describe(result)] if result else []), *(self._others() if item else ()), *notes]
        styled = ((_ERROR, errors), (_FLAG, flags), ("", plain or [_("No result yet.")]))
        self.lines = [(text, style) for style, texts in styled for text in dict.fromkeys(texts) if text]
        page = "".join(f'<div style="{style}">{escape(text)}</div>' for text, style in self.lines)
        following = [_(flag) for flag in raised if flag not in ranking.causes(raised)]
        self.label.setText(page)
        more = " ".join([_("These follow from the above:"), *following]) if following else ""
        self.label.setToolTip(page + plain_tip(more))

    def _tool(self) -> str:
        tool, size = self._gestures.tool, f"{self._gestures.diameter_mm:.2g}"
        if tool == PULL:
            return _("Pull: click where the edge should be. Esc puts the tool down.")
        text = _("{tool}, {size} mm: [ and ] change the size. Esc puts the tool down.")
        return text.format(tool=_(tool).capitalize(), size=size) if tool else ""

    def _other_series(self) -> list[str]:
        """One key rates them all, so their flags are shown too."""
        others = (each for each in self._reviewer.series if each is not self._reviewer.item)
        return [
            f"{each.case.name}: {_(flag)}"
            for each in others
            for flag in ranking.causes(each.problems)
            if flag.code != Code.OUT_OF_DATE or each.review.wants_it_kept  # or it is being made again already
        ]

    def _mismatch(self) -> str:
        """What the pictures do not show of the reader's work."""
        if self.session.source is not None and self.session.edit_state.result is not None and not self.session.in_views:
            return _("The views do not show {name}. Press Mask to see it.").format(name=self.session.source.name)
        if self.session.edit_state.behind:
            return _("Your edit is kept, but the other images do not have it yet; press Apply.")
        return ""

    def _rating(self) -> str:
        item, reader = self._reviewer.item, self._reviewer.name
        assert item is not None
        if (waiting := self._rater.waiting.get(item.case.name)) is not None:
            return _("{rating} once saved").format(rating=_(waiting or "unrated"))
        changing = self._reviewer.differs_from_disk or self._reviewer.saves.has(item)
        if reader in item.review.withdrawn or (changing and reader in item.review.ratings):
            return _("withdrawn")
        return _(item.review.rating_by(reader) or ("suspended" if reader in item.review.suspended else "unrated"))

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


def _title(item: Item) -> str:
    """It says whose scan this is, if the case's name does not."""
    name, visit = item.case.name, item.visit
    return name if visit is None or f"_{visit.patient}_" in f"_{name}_" else f"{visit.patient} · {name}"


def _describe(result: Result) -> str:
    shown = (each for each in LISTED if each.name in result.measures and not each.warning)
    parts = [f"{_(each.title)} {result.measures[each.name]:.4g} {each.unit}".strip() for each in shown]
    parts += [_("edited mask")] if result.edited else []
    parts += [_("{seconds} s on {device}").format(seconds=f"{result.seconds:.1f}", device=result.device.upper())]
    return " · ".join(parts)
