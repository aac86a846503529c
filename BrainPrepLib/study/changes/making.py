"""Comparing a stored series with an earlier one, and storing that. It needs torch, so the panel asks its worker."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from BrainPrepLib import __version__
from BrainPrepLib.analyses.change.lesions import ChangedLesion, ChangeImages, Frame, lesion_at
from BrainPrepLib.formats.files import reading
from BrainPrepLib.formats.nifti import placed_header, write_nifti
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.core.outputs import BRAIN, CHANGE, FINDINGS, MASK, MATCHED_EARLIER, MATCHED_LATER
from BrainPrepLib.study.changes import stored
from BrainPrepLib.study.changes.pairing import NotComparableError, Pairing, pairing_of
from BrainPrepLib.study.changes.rows import LESION_COLUMNS, lesion_cells
from BrainPrepLib.study.changes.stored import Comparison
from BrainPrepLib.study.inputs.digests import file_digest, size_and_time
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.study.storage import comparisons, store
from BrainPrepLib.study.storage.comparisons import RECORD_FILE, TABLE_FILE, ComparisonRecord, images_of
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.visits.earlier import Against

if TYPE_CHECKING:
    from BrainPrepLib.analyses.change.compare import Changes

_Writers = Mapping[str, Callable[[Path], object]]
_STEP = 1 / 8  # of the stored difference, in percent. Its few digits halve the file


def compared(out: Path, name: str, against: Against = Against.PREVIOUS) -> tuple[Comparison, ChangeImages]:
    """The current comparison with its images. It is made and stored if need be, which raises as `make` does."""
    if (found := stored.current(out, name, against)) is not None:
        with suppress(StaleError):
            return found, found.images()
    return make(out, name, against)


def make(out: Path, name: str, against: Against) -> tuple[Comparison, ChangeImages]:
    """Raises `NotComparableError`; or `StaleError`, if either result changes meanwhile."""
    from BrainPrepLib.analyses.change.compare import Series, compare  # torch takes seconds to import
    from BrainPrepLib.methods.change.detect import WEIGHTS

    def series(folder: Path, to_later: Array) -> Series:
        return Series(store.read_image(folder / BRAIN.file)[0], store.read_mask(folder / MASK.file), to_later)

    pairing = pairing_of(out, name, against)
    frame, later = pairing.frame, series(out / name, np.eye(4))
    to_template = np.eye(4) if frame.to_template is None else frame.to_template
    changes = compare(series(out / pairing.earlier.name, pairing.earlier.to_later), later, to_template)
    difference = changes.difference.with_data((np.rint(changes.difference.data / _STEP) * _STEP).astype(np.float32))
    images = ChangeImages(difference, changes.labels, changes.earlier, changes.later)
    record = ComparisonRecord(
        identity=pairing.identity,
        scans=pairing.scans,
        later=images_of(out / name, pairing.record),
        earlier=pairing.earlier.name,
        notes=pairing.notes,
        similarities=pairing.similarities,
        candidates=tuple(_candidates(changes, frame)),
        files={},
        file_stamps={},
        versions={"brainprep": __version__},
        weights_sha256=file_digest(WEIGHTS),
    )
    return _store(out, name, against, record, _writers(pairing, images, record.candidates)), images


def copy_to_own_files(comparison: Comparison) -> Comparison:
    """For one that was found in the files of the other visit that can be asked for."""
    writers = {name: partial(shutil.copyfile, comparison.path(name)) for name in comparisons.FILES}
    return _store(comparison.out, comparison.name, comparison.against, comparison.record, writers)


def _candidates(changes: "Changes", frame: Frame) -> Iterator[ChangedLesion]:
    labels = changes.labels.part()
    boxes = ndimage.find_objects(labels.data, len(changes.candidates))
    for each, box in zip(changes.candidates, boxes, strict=True):
        part = labels.cropped(box or (slice(0, 1),) * 3)  # two may share one thick voxel
        outline, point = part.with_data(part.data == each.number), np.array(each.world_mm)
        lesion = lesion_at(point, outline, frame, sign=each.sign, kind=each.kind, volume_mm3=each.volume_mm3)
        yield replace(lesion, number=each.number, score=round(each.score, 3))


def _writers(pairing: Pairing, images: ChangeImages, candidates: Sequence[ChangedLesion]) -> _Writers:
    with reading(mask := pairing.out / pairing.name / MASK.file):
        geometry = placed_header(mask)[0].nifti_geometry
    return {
        CHANGE.file: partial(write_nifti, image=images.difference, geometry=geometry),
        FINDINGS.file: partial(write_nifti, image=images.labels, geometry=geometry),
        MATCHED_EARLIER.file: partial(write_nifti, image=images.earlier),
        MATCHED_LATER.file: partial(write_nifti, image=images.later),
        TABLE_FILE: partial(write_table, columns=list(LESION_COLUMNS), rows=map(lesion_cells, candidates)),
    }


def _store(out: Path, name: str, against: Against, record: ComparisonRecord, writers: _Writers) -> Comparison:
    with store.staging_folder(out) as staging:
        files = store.write_files(staging, writers)
        record = replace(record, files=files, file_stamps={file: size_and_time(staging / file) for file in files})
        record.write(staging / RECORD_FILE)
        with locked(out):
            now = None
            with suppress(NotComparableError):
                now = pairing_of(out, name, against, record.similarities)
            if now is None or now.identity != record.identity:
                raise StaleError(f"{name} or its earlier series changed while they were being compared; try again.")
            comparisons.swap_in(staging, out / name, against)
    return Comparison.of(now, against, against, record)
