"""What a tissue map tells: volumes, and how well a correction has set grey and white matter apart."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality.flags import Limits, seems_stripped


@dataclass(frozen=True)
class TissueVolume:
    title: str
    tissues: tuple[Tissue, ...]


INTRACRANIAL = "intracranial_ml"
VOLUMES = {
    "grey_ml": TissueVolume("Grey matter", (Tissue.GREY,)),
    "white_ml": TissueVolume("White matter", (Tissue.WHITE,)),
    "ventricles_ml": TissueVolume("Ventricles", (Tissue.VENTRICLES,)),
    "brain_tissue_ml": TissueVolume("Brain tissue", (Tissue.GREY, Tissue.WHITE)),
    INTRACRANIAL: TissueVolume("Intracranial space", tuple(Tissue)),
}
"""By their names among a result's measures. The tables, BIDS, the report and the panel read these rows."""
INCOMPLETE = "volumes_incomplete"
"""The measure that is 1 if part of the head was not scanned, so that the volumes are too small, and else 0."""
CJV = "cjv"
NAMES = {
    Tissue.CSF: "CSF",
    Tissue.GREY: "Grey matter",
    Tissue.WHITE: "White matter",
    Tissue.VENTRICLES: "Ventricles",
    Tissue.LESION: "Drawn lesion",
}
COLOURS = {
    Tissue.CSF: (86, 180, 233),
    Tissue.GREY: (0, 158, 115),
    Tissue.WHITE: (240, 228, 66),
    Tissue.VENTRICLES: (0, 90, 200),
    Tissue.LESION: (204, 121, 167),
}
OPACITY = 0.43
"""Of those colours, so that the scan shows through."""
_CUT_CM2 = 8.0  # the spinal canal at the foramen magnum is about this wide, and a scan may end there
_THICK_MM = 2.0


def finished(tissues: Patch, mask: Patch, intracranial: Patch, lesion: Patch | None, *, exact: bool) -> Patch:
    """The network's map, made to agree with what the reader sees and may have edited.

    There is no brain tissue outside `mask`. All of `intracranial` lies inside the skull, and if `exact` nothing else.
    """
    labels, inside = tissues.whole(), intracranial.whole().data > 0
    data = labels.data
    data[(data > 0) & (mask.whole().data == 0)] = Tissue.CSF
    data[(data == 0) & inside] = Tissue.CSF
    if exact:
        data[~inside] = 0
    if lesion is not None:
        data[lesion.box][lesion.data > 0] = Tissue.LESION
    return Patch.of(labels)


def measure(tissues: Patch, of_mask: Mapping[str, float], limits: Limits) -> dict[str, float]:
    """`of_mask` holds the mask's measures. A stripped scan shows no skull, and gets no intracranial volume."""
    counts = np.bincount(tissues.data.ravel(order="K"), minlength=max(Tissue) + 1)
    found = {name: float(counts[list(row.tissues)].sum()) * tissues.grid.voxel_ml for name, row in VOLUMES.items()}
    stripped = seems_stripped(of_mask)
    if stripped:
        del found[INTRACRANIAL]
    blanked = not stripped and of_mask.get("erased_ml", 0) > limits.erased_ml
    return found | {INCOMPLETE: float(blanked or tissues.area_on_faces() > 100 * _CUT_CM2)}


def notes(measures: Mapping[str, float]) -> list[str]:
    said = []
    if measures[INCOMPLETE]:
        said.append("Part of the head was not scanned, so the volumes are too small.")
    if INTRACRANIAL not in measures:
        said.append("The scan shows no skull, so there is no intracranial volume.")
    if measures.get("slice_mm", 0) > _THICK_MM:
        said.append(
            f"The slices are {measures['slice_mm']:.2g} mm thick, so the volumes of grey and white matter are rough. "
            "Compare them only within one protocol."
        )
    return said


def joint_variation(grey: Array, white: Array) -> float:
    """The coefficient of joint variation of two tissues' values: the sum of their SDs over the gap between their means.

    Bias widens both, so lower is better. It is not a number if either is missing.
    """
    if min(grey.size, white.size) < 2 or grey.mean() == white.mean():
        return float("nan")
    return float((grey.std() + white.std()) / abs(grey.mean() - white.mean()))


def grey_and_white(tissues: Patch, image: Patch) -> tuple[Array, Array]:
    """The values of `image` in the two tissues, at every other voxel."""
    labels, values = tissues.whole().data[image.box][::2, ::2, ::2], image.data[::2, ::2, ::2]
    return values[labels == Tissue.GREY], values[labels == Tissue.WHITE]
