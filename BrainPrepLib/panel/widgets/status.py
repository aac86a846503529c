"""The case's name and rating at the top, and the strip of messages below the pages."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path

from BrainPrepLib.flags import Code
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.pages.edit_mask import tool_words
from BrainPrepLib.panel.widgets.section import (
    Action,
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
from BrainPrepLib.scene.mrml.nodes import UNEVEN
from BrainPrepLib.scene.sync.gestures import ADD_LESION, PULL
from BrainPrepLib.study.review.database import REJECT
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.storage.integrity import MISSING
from BrainPrepLib.worker.slots import Kind

_FEWEST_LINES, _MOST_FOR_NOTES, _MOST_LINES = 3, 5, 9
_ERROR, _FLAG = "background: #b34700; color: white", "background: #f7e98e; color: black"
_REPROCESSING_HELPS = (Code.OUT_OF_DATE, Code.EDIT_NOT_SHARED, Code.OTHER_LESION, Code.OTHER_GRID, Code.FILE_PROBLEM)


class StatusStrip(Section):
    """`widget` is the heading, and `strip` holds the messages. That grows at the expense of the page above it."""

    def __init__(self, context: PanelContext, show_help: Action, resume: Callable[[Path, str], None]) -> None:
        super().__init__(context)
        self._gestures, self._resume = context.gestures, resume
        self._reviewer, self._rater = self.workspace.reviewer, self.workspace.rater
        self.case, self.rating, self.identity = plain_label(), plain_label(), plain_label()
        for label in (self.case, self.rating):
            font = qt.QFont()  # a style sheet would keep its colour when the theme changes
            font.setBold(True)
            label.setFont(font)
        for label in (self.case, self.rating, self.identity):
            label.setWordWrap(False)
        self.case.setSizePolicy(qt.QSizePolicy.Ignored, qt.QSizePolicy.Fixed)
        tip = _("Take back the last change, or else the last rating (U or Ctrl+Z)")
        self.undo = self.button(_("Undo"), self.workspace.undo, tip)
        self.help = self.button(_("Help (F1)"), show_help, _("The keys, the mouse gestures and the manual"))
        for widget in (self.rating, self.undo, self.help):
            widget.setSizePolicy(qt.QSizePolicy.Maximum, qt.QSizePolicy.Fixed)
        self.rating.setContentsMargins(line_height() // 2, 0, 0, 0)
        self.identity.setToolTip(_("From the scan's own header. BrainPrep does not store it."))
        self.identity.setVisible(False)
        self.form.setContentsMargins(3, 0, 3, 0)
        self.form.addRow(row(self.case, self.rating, self.undo, self.help))
        self.form.addRow(self.identity)
        self.widget.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        self._add_strip()
        self.lines: list[tuple[str, str]] = []
        """What is said, each with its style, the most urgent first."""
        self._places: dict[str, Array] = {}
        """By the line of each flag that is about one place."""

    def _add_strip(self) -> None:
        self.label = plain_label()
        self.label.setTextFormat(qt.Qt.RichText)
        self.label.setAlignment(qt.Qt.AlignTop)
        self.label.setTextInteractionFlags(qt.Qt.TextSelectableByMouse | qt.Qt.LinksAccessibleByMouse)
        self.label.setFocusPolicy(qt.Qt.NoFocus)
        self.label.linkActivated.connect(lambda link: self.guard(partial(self._go_to_place, int(link)))())
        self._area, self._measure = scrolling(self.label), qt.QTextDocument()
        self._pages = "", ""
        """The urgent lines, and all of them."""
        self._fitted: object = None
        self.reprocess = self.button(_("Reprocess"), self._reprocess, _("Make this result again. Your edits are kept."))
        self.locate = self.button(_("Locate the scans…"), self._locate, _("Choose the folder that they have moved to"))
        tip = _("Harden the transform that Slicer gave the volume, which resamples it onto evenly spaced slices")
        self.harden = self.button(_("Even out the slices"), self.screen.harden_transforms, tip)
        self.resume = self.button(_("Go back to the review"), self._go_back, _("Open the study that this case is of"))
        self._remedies = row(self.reprocess, self.locate, self.harden, self.resume)
        self.strip = qt.QWidget()
        self.strip.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Fixed)
        layout = qt.QVBoxLayout(self.strip)
        layout.setContentsMargins(3, 0, 3, 0)
        layout.setSpacing(2)
        layout.addWidget(self._area)
        layout.addWidget(self._remedies)

    def _reprocess(self) -> None:
        self.host.install_requirements()
        self._reviewer.redo() if self._reviewer.seen is not None else self.screen.apply()

    def _go_back(self) -> None:
        if (saved := self.screen.saved_review) is not None:
            self._resume(*saved)

    def _go_to_place(self, line: int) -> None:
        if line < len(self.lines) and (point := self._places.get(self.lines[line][0])) is not None:
            self.screen.go_to_place(point)

    def fit_height(self) -> None:
        """Errors and flags are shown whole. Plain notes below them may need scrolling if there are many."""
        width = self._area.property("width") - self._area.verticalScrollBar().property("sizeHint").width()
        if (self._pages, width) != self._fitted:
            self._fitted = self._pages, width
            self._measure.setDefaultFont(self.label.property("font"))
            self._measure.setDocumentMargin(0)
            self._measure.setTextWidth(width)
            heights = []
            for page in self._pages:
                self._measure.setHtml(page)
                heights.append(self._measure.property("size").height() / line_height())
            lines = max(heights[0] + 1, min(heights[1], _MOST_FOR_NOTES), _FEWEST_LINES)
            self._area.setFixedHeight(4 + round(min(lines, _MOST_LINES) * line_height()))

    def _offer_remedies(self, item: Item | None, *, is_outdated: bool) -> None:
        result, reviewer = self.session.edit_state.result, self._reviewer
        flags = [*(item.problems if item else ()), *(result.flags if result else ())]
        if item is not None and not item.review.wants_it_kept:  # it is being made again already
            flags = [flag for flag in flags if flag.code != Code.OUT_OF_DATE]
        would_help = item is not None and not reviewer.loading and any(f.code in _REPROCESSING_HELPS for f in flags)
        offered = {
            self.reprocess: is_outdated or would_help,
            self.locate: item is not None and item.scan == MISSING and item.case.path is not None,
            self.harden: UNEVEN in self.messages.error,
            self.resume: item is None and self.screen.saved_review is not None,
        }
        for button, applies in offered.items():
            button.setVisible(applies)
        self._remedies.setVisible(any(offered.values()))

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
        self._offer_remedies(item, is_outdated=bool(predates))
        self.undo.setVisible(self.workspace.can_undo)

        option, value = session.settings.spec.live_option, session.settings.live_value
        caution = _(option.caution_at(value)) if option and value and session.settings.live_value_matters else ""
        errors = [self.messages.error, *reviewer.unsaved, reviewer.warning, self._mismatch()]
        raised = () if result is None else result.flags
        checks = {_("Check: {flag}").format(flag=_(flag)): flag for flag in ranking.causes(raised)}
        places = {text: result.place_of(flag) for text, flag in checks.items() if result is not None}
        self._places = {text: point for text, point in places.items() if point is not None}
        flags = [
            self.messages.notice,
            self._tool(),
            _(session.edit_state.read_only),
            _("Left out, and needs no rating. {reason}").format(reason=item.left_out) if item and item.left_out else "",
            *self._comparison(),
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
        hint = _("New to BrainPrep? Press F1 to see the keys.") if item and self._rater.is_new_here else ""
        plain = [hint, *([_describe(result)] if result else []), *(self._others() if item else ()), *notes]
        styled = ((_ERROR, errors), (_FLAG, flags), ("", plain if any(plain) else [self._first_step()]))
        lines: dict[str, str] = {}
        for style, texts in styled:
            lines |= {text: style for text in texts if text and text not in lines}
        self.lines = list(lines.items())
        blocks = [self._block(number) for number in range(len(self.lines))]
        page = "".join(blocks)
        self._pages = "".join(blocks[: sum(bool(style) for _text, style in self.lines)]), page
        self.fit_height()
        following = [_(flag) for flag in raised if flag not in ranking.causes(raised)]
        self.label.setText(page)
        more = " ".join([_("These follow from the above:"), *following]) if following else ""
        self.label.setToolTip(page + plain_tip(more))

    def _block(self, number: int) -> str:
        text, style = self.lines[number]
        link = f' <a href="{number}" style="color: #0d47a1">{_("Show me")}</a>' if text in self._places else ""
        return f'<div style="{style}">{escape(text)}{link}</div>'

    def _first_step(self) -> str:
        if self.session.source is None and self._reviewer.worklist is None:
            return _("Open a study under Review, or choose a volume under Single scan.")
        return "" if self._reviewer.loading else _("No result yet.")

    def _tool(self) -> str:
        tool, size = self._gestures.tool, f"{self._gestures.diameter_mm:.2g}"
        if tool == ADD_LESION:
            return _("Click the lesion that the list has missed. Esc cancels.")
        if tool == PULL:
            return _("Pull: click where the edge should be. Esc puts the tool down.")
        text = _("{tool}, {size} mm wide. The keys [ and ] change the size, and Esc puts the tool down.")
        return text.format(tool=tool_words()[tool][0], size=size) if tool else ""

    def _comparison(self) -> list[str]:
        comparer, worklist = self.workspace.comparer, self._reviewer.worklist
        said = [comparer.problem]
        if comparer.is_wanted and comparer.compared and worklist is not None:
            comparison = comparer.compared.comparison
            review = worklist.by_name[comparison.record.earlier].review
            readers = [self._reviewer.name] if self._rater.blind else review.ratings
            if any(review.rating_by(reader) == REJECT for reader in readers):
                said.append(_("The earlier series, {name}, has been rejected.").format(name=comparison.record.earlier))
            said += comparison.notes
        if self._reviewer.showing and self.workspace.lesion_progress.later_visit_depends_on_this:
            said.append(_("A later visit's lesions were decided against this one. A new λ or mask sets that aside."))
        return said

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
            return _("The views do not show {name}. Choose Mask in the View menu to see it.").format(
                name=self.session.source.name
            )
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
