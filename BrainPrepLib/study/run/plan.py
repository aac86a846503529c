"""Deciding whether a case's stored result is kept, recomputed or refused, and which edits a new one carries over.

Nothing here reads or writes a file. `executor.py` gathers the facts and carries the plans out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.methods.core.outputs import ANCHOR_MASK, MASK
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.storage.integrity import CHANGED, MISSING
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.links import link_is_current, why_out_of_date

OTHER_LESION = Flag(
    Code.OTHER_LESION, "This result was not made with the lesion mask that its case names now. Reprocess it."
)


class Purpose(Enum):
    RUN = auto()
    """A batch run lists the case, and wants a result with the run's settings."""
    SAVE = auto()
    """Python's `process` or the panel's Save wants to store a new result, even if an equal one is there."""
    OVERWRITE = auto()
    """The user wants a new result, whatever is there."""
    UPDATE = auto()
    """Nobody asked for the case, but another of its patient may have changed."""
    OPEN = auto()
    """The panel wants to show the case."""
    REDO = auto()
    """A reader has pressed Reprocess."""
    SHARE_EDIT = auto()
    """The case is an anchor, and a reader is giving it the edit of another series."""
    SHARE_OUTSIDE_EDIT = auto()
    """The same for an edit that was found on disk, which nobody has asked to share."""


class Action(Enum):
    KEEP = auto()
    RECOMPUTE = auto()
    REFUSE = auto()


class Reason(Enum):
    """Why a result is kept, or a request refused."""

    UP_TO_DATE = auto()
    REVIEWED = auto()
    NOT_ASKED_FOR = auto()
    NO_RESULT = auto()
    SCAN_ABSENT = auto()
    SCAN_INCOMPLETE = auto()
    SCAN_CHANGED = auto()
    FILES_MISSING = auto()


class MaskFrom(Enum):
    METHOD = auto()
    STORED = auto()
    STORED_AND_ANCHOR = auto()
    """The stored mask, with whatever has changed in the anchor's mask since."""


class LesionFrom(Enum):
    REQUEST = auto()
    """The lesion that the case names now, or none if it names none."""
    STORED = auto()
    BOTH = auto()


class Author(Enum):
    """Whom the history names for the new result."""

    RUN = auto()
    READER = auto()
    NOBODY = auto()
    """The result only follows a change of its visit."""


@dataclass(frozen=True)
class Stored:
    """What the study's folder holds for one case."""

    state: State
    scan_at_hand: bool = True
    wanted: Link | None = None
    """What a result that is made now would depend on."""
    in_visit: bool = False
    complete: bool = True
    """Whether every file of the result exists, including its picture."""
    needed: bool = False
    """Whether it has no result, though other cases depend on it."""
    was_read_against: bool = False
    """For a run: whether a reader has decided on a later visit's changes from this very result."""


@dataclass(frozen=True)
class Request:
    purpose: Purpose
    settings: Settings
    sha256: Mapping[str, str] = field(default_factory=dict)
    """Digests of the inputs by role. `Purpose.RUN` needs them all, and the other purposes only the lesion's."""
    replacing: str = ""
    """For `Purpose.SAVE`: the identity of a result that the same window has saved before, and may save over."""


@dataclass(frozen=True)
class Plan:
    action: Action
    reason: Reason | None = None
    flags: tuple[Flag, ...] = ()
    """What a reader must be told about a result that is kept."""
    author: Author = Author.RUN
    stored_settings: bool = False
    """Use the stored result's settings and the reader's λ, and not the request's."""
    mask: MaskFrom = MaskFrom.METHOD
    lesion: LesionFrom = LesionFrom.REQUEST
    share_edit: bool = False
    """Give the edit of this series' mask to its anchor first."""
    edit_unshared: bool = False
    """Unless it is given to the anchor now, the mask holds an edit that the anchor lacks."""


def plan(stored: Stored, request: Request) -> Plan:
    match request.purpose:
        case Purpose.OVERWRITE:
            return Plan(Action.RECOMPUTE)
        case Purpose.SAVE:
            return Plan(Action.RECOMPUTE) if _is_free(stored.state, request) else Plan(Action.REFUSE, Reason.REVIEWED)
        case Purpose.RUN:
            return _for_a_run(stored, request)
        case Purpose.UPDATE:
            return _for_an_update(stored, request)
        case Purpose.OPEN | Purpose.REDO:
            return _for_the_panel(stored, request)
        case Purpose.SHARE_EDIT | Purpose.SHARE_OUTSIDE_EDIT:
            return _for_an_anchor(stored, request)


def still_holds(made_plan: Plan, request: Request, planned: State, now: State) -> bool:
    """Whether a result that was planned for one state of its folder may be written over the state that it has now."""
    if request.purpose is Purpose.OVERWRITE:
        return True
    if request.purpose in (Purpose.RUN, Purpose.SAVE) and not made_plan.stored_settings:
        return _is_free(now, request)
    if made_plan.author is Author.NOBODY and now.review.wants_it_kept:
        return False
    before, after = ((each.on_disk.identity, each.on_disk.scan, each.review.chosen) for each in (planned, now))
    return before == after


def _is_free(state: State, request: Request) -> bool:
    """Whether a new result may take the stored one's place without carrying anything over."""
    is_own = state.on_disk.identity == request.replacing and not state.review.wants_it_kept
    return is_own or not state.protected


def _for_a_run(stored: Stored, request: Request) -> Plan:
    state, record = stored.state, stored.state.record
    lacks_its_link = record is not None and record.link is None and stored.wanted is not None
    if record is not None and not (state.edited or state.on_disk.altered) and stored.complete:
        in_step = not lacks_its_link and not _is_out_of_date(stored, record)
        if in_step and record.was_made_from(request.sha256, request.settings):
            return Plan(Action.KEEP, Reason.UP_TO_DATE)
    if record is not None and _inherits_an_edit(stored, record) and _may_follow_its_visit(stored):
        return _with_edits(stored, record, request, Author.NOBODY)
    if not (state.protected or stored.was_read_against):
        return Plan(Action.RECOMPUTE)
    if (loss := _what_would_be_lost(state)) is not None:
        return Plan(Action.REFUSE, loss)
    if record is not None and _may_follow_its_visit(stored) and (lacks_its_link or _visit_lags(stored, record)):
        return _with_edits(stored, record, request, Author.NOBODY)
    return Plan(Action.KEEP, Reason.REVIEWED)


def _for_an_update(stored: Stored, request: Request) -> Plan:
    record = stored.state.record
    if record is None and stored.needed and stored.scan_at_hand and not stored.state.protected:
        return Plan(Action.RECOMPUTE)
    if record is not None and _may_follow_its_visit(stored) and _visit_lags(stored, record):
        return _with_edits(stored, record, request, Author.NOBODY)
    return Plan(Action.KEEP, Reason.NOT_ASKED_FOR)


def _for_the_panel(stored: Stored, request: Request) -> Plan:
    state, record, redo = stored.state, stored.state.record, request.purpose is Purpose.REDO
    if record is not None and not stored.scan_at_hand and not state.away:
        return Plan(Action.KEEP, Reason.SCAN_ABSENT)
    if not redo and (loss := _what_would_be_lost(state)) is not None:
        return Plan(Action.REFUSE, loss)
    if record is None:
        return Plan(Action.RECOMPUTE)
    if not redo and state.on_disk.scan == MISSING:
        return Plan(Action.REFUSE, Reason.SCAN_INCOMPLETE if stored.scan_at_hand else Reason.SCAN_ABSENT)
    if state.on_disk.scan:  # edits of one scan say nothing about another
        return Plan(Action.RECOMPUTE, stored_settings=True)
    other_lesion, out_of_date = _names_another_lesion(record, request), _is_out_of_date(stored, record)
    tuned = any(record.options.get(name, value) != value for name, value in state.review.chosen.items())
    if redo or state.on_disk.altered or tuned or (other_lesion and not state.protected):
        return _with_edits(stored, record, request, Author.READER)
    if out_of_date and _may_follow_its_visit(stored):
        return _with_edits(stored, record, request, Author.NOBODY)
    flags = tuple(
        flag for flag, applies in ((OTHER_LESION, other_lesion), (why_out_of_date(record), out_of_date)) if applies
    )
    return Plan(Action.KEEP, Reason.REVIEWED if flags else Reason.UP_TO_DATE, flags)


def _for_an_anchor(stored: Stored, request: Request) -> Plan:
    state, record = stored.state, stored.state.record
    if record is None:
        return Plan(Action.REFUSE, Reason.NO_RESULT)
    if state.on_disk.scan or not stored.scan_at_hand:
        return Plan(Action.REFUSE, Reason.SCAN_CHANGED if state.on_disk.scan == CHANGED else Reason.SCAN_ABSENT)
    if state.away:
        return Plan(Action.REFUSE, Reason.FILES_MISSING)
    if request.purpose is Purpose.SHARE_EDIT:
        return _with_edits(stored, record, request, Author.READER)
    if state.review.wants_it_kept:
        return Plan(Action.REFUSE, Reason.REVIEWED)
    return _with_edits(stored, record, request, Author.NOBODY)


def _what_would_be_lost(state: State) -> Reason | None:
    """Why a reader's work in this result could not be carried over to a new one."""
    if state.protected and state.on_disk.scan == CHANGED:
        return Reason.SCAN_CHANGED
    if state.protected and state.away:
        return Reason.FILES_MISSING
    return None


def _is_out_of_date(stored: Stored, record: Record) -> bool:
    return not link_is_current(record.link, stored.wanted)


def _visit_lags(stored: Stored, record: Record) -> bool:
    """Whether the result lacks a change of its visit, or the visit lacks an outside edit of this result."""
    on_disk = stored.state.on_disk
    return _is_out_of_date(stored, record) or (stored.in_visit and (on_disk.mask_edited or on_disk.lesion_edited))


def _may_follow_its_visit(stored: Stored) -> bool:
    """An accepted result is never made again unasked."""
    state = stored.state
    is_wanted = state.review.wants_it_kept or stored.was_read_against
    return stored.scan_at_hand and not (state.on_disk.scan or state.away or is_wanted)


def _has_the_same_anchor(stored: Stored, record: Record) -> bool:
    """Whether the result took the mask of the case that is its anchor now, and that case has a result."""
    was, wanted = record.link, stored.wanted
    return bool(was and wanted and was.shares_mask and was.depends_on == wanted.depends_on and wanted.mask_identity)


def _inherits_an_edit(stored: Stored, record: Record) -> bool:
    """An edit that came from an anchor becomes the series' own once that case is no longer there to give it."""
    was = record.link
    return was is not None and was.shares_mask and was.mask_edited and not _has_the_same_anchor(stored, record)


def _names_another_lesion(record: Record, request: Request) -> bool:
    return "lesion" in request.sha256 and request.sha256["lesion"] != record.sha256.get("lesion")


def _with_edits(stored: Stored, record: Record, request: Request, author: Author) -> Plan:
    """Recompute with the stored settings and all that a reader has done."""
    lesion = _lesion_from(stored.state, record, request)
    carrying = Plan(Action.RECOMPUTE, author=author, stored_settings=True, lesion=lesion)
    state, was, wanted = stored.state, record.link or Link(False), stored.wanted or Link(True)
    if MASK.file in state.away or not (state.edited or _inherits_an_edit(stored, record)):
        return carrying
    # The anchor's two masks can be compared only while the stored alignment holds, which is for the same two scans.
    comparable = _has_the_same_anchor(stored, record) and was.scans == wanted.scans
    # An anchor that was made afresh has lost this series' edit, which no reader has taken back.
    anchor_lost_edit = was.mask_edited and not wanted.mask_edited
    if comparable and not anchor_lost_edit and ANCHOR_MASK.file not in state.away:
        unshared = record.edit_unshared or state.on_disk.mask_edited
        share = state.on_disk.mask_edited or (unshared and request.purpose is Purpose.REDO)
        return replace(carrying, mask=MaskFrom.STORED_AND_ANCHOR, share_edit=share, edit_unshared=unshared)
    # When another series of the visit becomes its anchor, that one has taken the visit's edits along.
    handed_over = (was.shares_mask or was.is_anchor) and was.depends_on != wanted.depends_on and wanted.mask_edited
    unshared = not wanted.is_anchor and (not handed_over or record.edit_unshared or state.on_disk.mask_edited)
    return replace(carrying, mask=MaskFrom.STORED, edit_unshared=unshared)


def _lesion_from(state: State, record: Record, request: Request) -> LesionFrom:
    """A lesion that a reader has drawn is never given up for one that is named later. The two are joined."""
    if record.own_lesion_file in state.away:
        return LesionFrom.REQUEST
    if _names_another_lesion(record, request):
        return LesionFrom.BOTH if state.lesion_drawn else LesionFrom.REQUEST
    return LesionFrom.STORED if record.own_lesion or state.lesion_drawn else LesionFrom.REQUEST
