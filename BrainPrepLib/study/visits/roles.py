"""Taking what a user says a series is, and which part it has in its visit."""

from collections.abc import Sequence

from BrainPrepLib.formats.series_kinds import UNKNOWN
from BrainPrepLib.study.inputs.table_labels import LEFT_OUT, REFORMAT, Labels
from BrainPrepLib.study.visits import anchors
from BrainPrepLib.study.visits.links import Records
from BrainPrepLib.study.visits.series_info import REASONS
from BrainPrepLib.study.visits.visit_index import BY_USER, SeriesEntry, VisitEntry


def apply_kind_and_role(details: SeriesEntry, labels: Labels) -> None:
    """A role that says what the series had anyway yields to a new kind."""
    changes_role = bool(labels.role) and (labels.role == LEFT_OUT) != bool(details.left_out)
    if labels.kind not in ("", UNKNOWN, details.kind_name):
        was_distorted = details.is_distorted
        details.kind, details.is_reformat = labels.kind.removesuffix(REFORMAT), labels.kind.endswith(REFORMAT)
        details.evidence, details.left_out, details.has_own_outline = BY_USER, REASONS.get(details.kind, ""), False
        details.is_wanted = not details.left_out
        if details.is_distorted != was_distorted:
            details.revision += 1
    if labels.kind:
        details.guess = ""
    if changes_role and labels.role == LEFT_OUT:
        details.left_out, details.is_wanted = details.left_out or "A user chose to leave it out.", False
    elif changes_role or labels.is_wanted:
        details.left_out, details.is_wanted = "", True


def choose_anchor(entry: VisitEntry, named: Sequence[str], records: Records) -> None:
    """`named` are those that the user has newly called anchors. To repeat our own choice does not make it final."""
    anchors.choose_by_headers(entry, records)
    named = [name for name in named if name in entry.members]
    if named:
        entry.guesses.pop("anchor", None)
    if named and entry.anchor not in named:
        entry.anchor, entry.anchor_chosen_by = named[0], BY_USER
    if len(named) > 1:
        entry.guesses["anchor"] = (
            f"A visit has one anchor, but the table names {' and '.join(named)}. "
            f"BrainPrep used {entry.anchor}, which is a guess."
        )
