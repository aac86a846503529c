"""A scan as it is to be processed, and a reader's work that a new result of it must keep."""

import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.imaging.carry import mask_from
from BrainPrepLib.imaging.drawn import with_lesion
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.outputs import ANCHOR_MASK, LESION, MASK
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.methods.ties import Ties
from BrainPrepLib.study import digests, identity
from BrainPrepLib.study.cases import Case, load_scan
from BrainPrepLib.study.ledger import State
from BrainPrepLib.study.records import Record
from BrainPrepLib.study.store import read_mask


@dataclass(frozen=True)
class Subject:
    """A scan: in the case's files, or pickled at `held`."""

    case: Case
    held: Path | None = None
    lesion: Patch | None = None
    own_lesion: bool = True
    """If False, `lesion` stands in for any that the case names, even when it is None."""
    ties: Ties | None = None

    def with_lesion(self, lesion: Patch | None) -> "Subject":
        """A result's lesion may be given as it is: what that had from other series is not taken for this one's own."""
        borrowed = None if self.ties is None else self.ties.borrowed
        if lesion is not None and borrowed is not None and borrowed.grid.shape == lesion.grid.shape:
            own = lesion.whole()
            own.data[borrowed.box] &= 1 - borrowed.data
            lesion = Patch.of(own) if own.data.any() else None
        return replace(self, lesion=lesion, own_lesion=lesion is None and "lesion" not in self.case.companions)

    def with_stored_lesion(self, folder: Path, record: Record) -> "Subject":
        """A result keeps the lesion that it was made with, wherever that came from."""
        stored = LESION.file in record.files and (folder / LESION.file).exists()
        return self.with_lesion(read_mask(folder / LESION.file)) if stored else self

    @property
    def key(self) -> object:
        drawn = self.lesion and (self.lesion.box, digests.voxel_digest(self.lesion.data))
        return (
            self.held,
            self.case.key,
            digests.case_stamp(self.case),
            self.own_lesion,
            drawn,
            self.ties and self.ties.link.key,
        )

    def load(self, settings: Settings) -> Scan:
        case = self.case
        if self.held is not None:
            with self.held.open("rb") as file:
                scan: Scan = pickle.load(file)
        elif self.own_lesion:
            scan = load_scan(case, settings)
        else:
            files = {role: path for role, path in case.companions.items() if role != "lesion"}
            scan = load_scan(replace(case, companions=files), settings)
        return scan if self.lesion is None else with_lesion(scan, self.lesion.part())


def edited_mask(subject: Subject, folder: Path, state: State) -> Patch | None:
    """The stored mask, if a reader's edit is in it that would otherwise be lost; with any new edit of the anchor's."""
    record, ties = state.record, subject.ties
    if record is None or MASK.file in state.on_disk.away:
        return None
    was = record.link if record.link is not None and record.link.shares_mask else None
    base = (
        ties.base
        if ties is not None and was is not None and ties.link.rests_on == was.rests_on and not ties.link.is_anchor
        else None
    )
    if not state.edited and (was is None or not was.mask_edited or base is not None):
        return None
    mask = read_mask(identity.mask_file(subject.case, folder, record))
    if base is None or was is None or was.matrix is None or ANCHOR_MASK.file in state.on_disk.away:
        return mask
    whole, before = mask.whole(), read_mask(folder / ANCHOR_MASK.file).whole().data
    now = mask_from(base.mask, np.linalg.inv(was.matrix), mask.grid).whole().data
    np.copyto(whole.data, now, where=now != before)
    return Patch.of(whole)
