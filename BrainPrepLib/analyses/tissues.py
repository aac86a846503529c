"""The tissue map as it is written, and its volumes."""

from collections.abc import Mapping

import numpy as np

from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.compose import Finding
from BrainPrepLib.methods.core.masks import with_border
from BrainPrepLib.methods.core.outputs import TISSUES
from BrainPrepLib.methods.core.result import Derived, Result
from BrainPrepLib.quality.checks import Limits, seems_stripped
from BrainPrepLib.quality.image_quality import grey_and_white, joint_variation

_INTRACRANIAL, _INCOMPLETE = "intracranial_ml", "volumes_incomplete"
_VOLUMES = {
    "grey_ml": (Tissue.GREY,),
    "white_ml": (Tissue.WHITE,),
    "ventricles_ml": (Tissue.VENTRICLES,),
    "brain_tissue_ml": (Tissue.GREY, Tissue.WHITE),
    _INTRACRANIAL: tuple(Tissue),
}
_CUT_CM2 = 8.0  # the spinal canal at the foramen magnum is about this wide, and a scan may end there
_THICK_MM = 2.0


def derive(result: Result, finding: Finding) -> Derived:
    """The method has run the tissue network already, since an intracranial mask comes from the same labels."""
    if finding.tissues is None:  # no brain was found
        return Derived()
    # An intracranial mask is the intracranial space, as edited. A border is no anatomy, and is taken off again.
    exact, border = finding.brain_mask is not None, result.settings.options["border"]
    mask = with_border(finding.mask, -border) if exact or border < 0 else finding.mask
    inside = mask if exact else finding.plain_mask or finding.mask
    tissues = finished(finding.tissues, mask, inside, finding.scan.lesion, exact=exact)
    measures = _volumes(tissues, result.measures, result.settings.spec.limits)
    measures["cjv"] = joint_variation(*grey_and_white(tissues, result.images["brain"]))
    return Derived({TISSUES.role: tissues}, measures, _notes(result.measures | measures))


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


def _volumes(tissues: Patch, of_mask: Mapping[str, float], limits: Limits) -> dict[str, float]:
    """`of_mask` holds the mask's measures. A stripped scan shows no skull, and gets no intracranial volume."""
    counts = np.bincount(tissues.data.ravel(order="K"), minlength=max(Tissue) + 1)
    found = {name: float(counts[list(labels)].sum()) * tissues.grid.voxel_ml for name, labels in _VOLUMES.items()}
    stripped = seems_stripped(of_mask)
    if stripped:
        del found[_INTRACRANIAL]
    blanked = not stripped and of_mask.get("erased_ml", 0) > limits.erased_ml
    return found | {_INCOMPLETE: float(blanked or tissues.area_on_faces() > 100 * _CUT_CM2)}


def _notes(measures: Mapping[str, float]) -> list[str]:
    said = []
    if measures[_INCOMPLETE]:
        said.append("Part of the head was not scanned, so the volumes are too small.")
    if _INTRACRANIAL not in measures:
        said.append("The scan shows no skull, so there is no intracranial volume.")
    if measures.get("slice_mm", 0) > _THICK_MM:
        said.append(
            f"The slices are {measures['slice_mm']:.2g} mm thick, so the volumes of grey and white matter are rough. "
            "Compare them only within one protocol."
        )
    return said
