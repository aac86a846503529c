"""Reading a reader's mask and lesion from a case's folder, for a new result that carries them over."""

from pathlib import Path

import numpy as np

from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.resampler import mask_from
from BrainPrepLib.imaging.user_masks import touched
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.outputs import ANCHOR_MASK, LESION
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.storage import integrity
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_mask


def _on_grid(mask: Patch, grid: Grid) -> Patch:
    """Another program may have saved a mask with its axes in another order."""
    return mask if mask.grid.matches(grid) else Patch.of(resample(mask.whole(), grid, order=0))


def stored_mask(case: Case, folder: Path, record: Record) -> Patch:
    return read_mask(integrity.mask_file(case, folder, record))


def taken_and_edited(case: Case, folder: Path, record: Record) -> tuple[Patch, Patch]:
    """The anchor's mask as this series took it, and the series' mask as it is now, on one grid."""
    taken = read_mask(folder / ANCHOR_MASK.file)
    return taken, _on_grid(stored_mask(case, folder, record), taken.grid)


def with_anchors_changes(case: Case, folder: Path, record: Record, anchors_mask: Patch) -> Patch:
    """The series' stored mask, changed wherever the anchor's mask has changed since the series took it."""
    assert record.link is not None and record.link.matrix is not None
    taken, edited = taken_and_edited(case, folder, record)
    mask, now = edited.whole(), mask_from(anchors_mask, np.linalg.inv(record.link.matrix), taken.grid).whole().data
    np.copyto(mask.data, now, where=now != taken.whole().data)
    return Patch.of(mask)


def stored_lesion(folder: Path, record: Record) -> Patch | None:
    """The lesion that was given or drawn for this very scan, without what came from the visit's other series."""
    path = folder / record.own_lesion_file
    return read_mask(path) if record.own_lesion is not None and path.exists() else None


def own_lesion(folder: Path, state: State, dependencies: Dependencies | None) -> Patch | None:
    """Like `stored_lesion`, with what another program has changed in the file of the whole visit's lesion."""
    record = state.record
    assert record is not None
    own = stored_lesion(folder, record)
    if record.link is None or LESION.file not in state.on_disk.altered or LESION.file in state.away:
        return own
    shown, to_anchor = read_mask(folder / LESION.file).whole(), record.link.to_anchor
    from_others = np.zeros(shown.data.shape, bool)
    if dependencies is not None and to_anchor is not None:
        for lesion in dependencies.lesions:
            from_others |= touched(lesion.moved(np.linalg.inv(to_anchor)), shown.grid).data > 0
    if own is not None:
        from_others &= _on_grid(own, shown.grid).whole().data == 0
    shown.data[from_others] = 0
    edited = Patch.of(shown) if shown.data.any() else None
    return joined(edited, own) if record.own_lesion_file in state.on_disk.altered else edited


def joined(one: Patch | None, other: Patch | None) -> Patch | None:
    """All that is in either mask, on the grid of the first."""
    if one is None or other is None:
        return one or other
    return one.painted(_on_grid(other, one.grid), True)


def same_lesion(one: Patch | None, other: Patch | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.same_as(other)
