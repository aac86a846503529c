"""What the numbers in a label map mean: a plain mask, FreeSurfer's numbering or MUSE's."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.morphology import close
from BrainPrepLib.imaging.volume import Volume

FLOAT32_WHOLE = 2**24
"""Beyond this, float32 cannot tell one whole number from the next."""


class Tissue(IntEnum):
    """The values of a tissue map. All of them lie inside the skull, and 0 is outside."""

    CSF = 1
    """Outside the ventricles."""
    GREY = 2
    WHITE = 3
    """With the brainstem."""
    VENTRICLES = 4
    LESION = 5
    """Only where a user has drawn one."""


@dataclass(frozen=True)
class Numbering:
    outer_csf: tuple[int, ...]
    not_brain: tuple[int, ...]
    white: tuple[int, ...]
    cortex: tuple[int, ...]
    counted_as_white: tuple[int, ...]
    """What a tissue map adds to `white`: the brainstem, small tracts and white matter's lesions."""
    ventricles: tuple[int, ...]
    """With the choroid plexus."""
    structures: dict[str, tuple[int, ...]]
    """The eleven structures by which the NPP paper scores alignment; left and right together."""

    def tissue(self, labels: Array) -> Array:
        return np.asarray((labels > 0) & ~np.isin(labels, self.outer_csf + self.not_brain))

    def tissue_map(self, labels: Array) -> Array:
        """The brain's labels as `Tissue` values, and 0 for all else."""
        classes = np.where(self.tissue(labels), Tissue.GREY, 0).astype(np.uint8)
        classes[np.isin(labels, self.white + self.counted_as_white)] = Tissue.WHITE
        classes[np.isin(labels, self.ventricles)] = Tissue.VENTRICLES
        return classes


FREESURFER = Numbering(
    outer_csf=(24,),
    not_brain=tuple(range(500, 600)),
    white=(2, 41, 7, 46, 251, 252, 253, 254, 255),
    cortex=(3, 42, 8, 47, *range(1000, 3000)),
    counted_as_white=(16, 28, 60, 77, 85, 25, 57),
    ventricles=(4, 5, 14, 15, 31, 43, 44, 63, 136, 137, 163, 164),
    structures={
        "brain stem": (16,),
        "thalamus": (10, 49),
        "cerebellar cortex": (8, 47),
        "cerebellar white matter": (7, 46),
        "cerebral white matter": (2, 41),
        "putamen": (12, 51),
        "ventral diencephalon": (28, 60),
        "pallidum": (13, 52),
        "caudate": (11, 50),
        "lateral ventricle": (4, 43),
        "hippocampus": (17, 53),
    },
)

MUSE = Numbering(
    outer_csf=(1,),
    not_brain=(),
    white=(40, 41, *range(81, 89), *range(91, 96)),
    cortex=(38, 39, 71, 72, 73, *range(100, 208)),
    counted_as_white=(35, 61, 62, 69, 89, 90),
    ventricles=(4, 11, 49, 50, 51, 52),
    structures={
        "brain stem": (35,),
        "thalamus": (59, 60),
        "cerebellar cortex": (38, 39),
        "cerebellar white matter": (40, 41),
        "cerebral white matter": tuple(range(81, 89)),
        "putamen": (57, 58),
        "ventral diencephalon": (61, 62),
        "pallidum": (55, 56),
        "caudate": (36, 37),
        "lateral ventricle": (51, 52),
        "hippocampus": (47, 48),
    },
)


def as_labels(volume: Volume) -> Volume:
    """Rounded, with 0 for NaN and infinity; as int32, unless the labels need more."""
    data = volume.data
    if data.dtype.kind == "f":
        data = np.nan_to_num(np.rint(data), copy=False, posinf=0, neginf=0)
    return volume.with_data(data.astype(label_type(int(data.min()), int(data.max()))))


def label_type(lowest: int, highest: int) -> np.dtype[Any]:
    """A type of at least 32 bits that holds these whole numbers."""
    for kind in (np.int32, np.uint32, np.int64, np.uint64):
        if np.iinfo(kind).min <= lowest and highest <= np.iinfo(kind).max:
            return np.dtype(kind)
    return np.dtype(np.float64)


def numbering_of(labels: Array) -> Numbering | None:
    """Recognise a numbering by its white matter; None for a mask or any other atlas."""
    present = set(np.unique(labels[::2, ::2, ::2]).tolist())
    if {2, 41, 16} <= present and not {81, 82} & present:
        return FREESURFER
    if {35, 81, 82} <= present and not {2, 3} & present:
        return MUSE
    return None


def brain_mask(reference: Volume) -> Volume:
    """The brain of a mask or label map. A known atlas gives its tissue closed by a 5 mm ball, with holes filled."""
    labels = as_labels(reference).data
    if not labels.any():
        raise InputError("the reference mask is empty; choose another")
    numbering = numbering_of(labels)
    if numbering is None:
        return reference.with_data((labels > 0).astype(np.uint8))
    return close(reference.with_data(numbering.tissue(labels)), 5.0)
