"""Signs, needing no reference, that a result should be looked at."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array

_NOTICEABLE_CUT = 0.06
FAINT_SCALP = 0.3  # diffusion with thick slices has 0.15 to 0.25, other EPI 0.35 up, and anatomical scans 0.55 up
_SOFT_EDGE = 2.0  # on diffusion and BOLD good masks have up to 25 ml vague, and one that cut off a lobe's tip 41
_THICK_MM = (3.0, 5.0)  # good masks have up to 13 ml vague in slices of 3 mm, and 27 in slices of 6
_SIGNS_OF_ERROR = ("uncertain", "fragments", "disputed_ml", "off_template_ml", "vague_ml", "void_ml")
_SENTENCES = {
    Code.NO_BRAIN: "No brain was found: this may not be a head, or not of the species that this method is for.",
    Code.UNUSUAL_VOLUME: "The mask's volume, {brain_ml:.4g} ml, is outside the usual {low:g} to {high:g} ml.",
    Code.CUT_OFF: "Much of the brain is cut off by the edge of the field of view.",
    Code.MASK_WRONG: "The mask is probably wrong in places.",
    Code.VOID: "There is a void at the brain's surface, as from metal; the mask there is a guess.",
    Code.NO_SIGNAL: "Part of the brain holds no signal: slices may be missing or blanked.",
    Code.ERASED: "About {erased_ml:.0f} ml of brain is blank: defacing or cropping may have erased it.",
    Code.MOTION: "Neighbouring slices do not line up: the head may have moved.",
    Code.NO_ANATOMY: "Nothing inside the mask looks like anatomy; this may be a phantom.",
    Code.FRAGMENTS: "The mask came out in several pieces; only the largest was kept.",
    Code.MASK_UNSURE: "The network was unsure of much of the mask.",
    Code.POOR_MATCH: "The brain matches the template poorly.",
    Code.NOT_A_HEAD: "The input may not be a head, or not of the species that this method is for.",
    Code.IMPLAUSIBLE_SCALE: "The registration scales the brain implausibly; check the voxel size.",
    Code.IMPLAUSIBLE_SHAPE: "The registration stretches or shears the brain implausibly.",
    Code.EXTREME_FIELD: "The field is extreme: it varies {field_ratio:.1f}-fold across the brain.",
    Code.EXTREME_SHADING: "The scan's brightness varies extremely across the brain.",
    Code.ALREADY_STRIPPED: "The input seems to be stripped already.",
}


@dataclass(frozen=True)
class Limits:
    """What is usual for one method on one kind of subject."""

    brain_ml: tuple[float, float] = (800, 2100)  # with room for a head that is already in MNI space
    uncertain: float = 0.145
    fragments: float = 0.02
    cut: float = 0.7
    """The mask's area on the faces of the field of view, over the square of the cube root of its volume."""
    missing: float = 0.1
    """The share of the template's brain that was not scanned. Where that is known, it is judged in place of `cut`."""
    disputed_ml: float = 16.0
    """Where NPP's two networks put the surface far apart. Good anatomical scans reach 8, and BOLD 9."""
    off_template_ml: float = 8.0
    """Where the mask strays far from the template's outline. Good scans reach 2, or 10 if they are distorted."""
    distortion: float = 1.0
    """What that limit is multiplied by on diffusion and BOLD, for a mask that follows their distortion."""
    vague_ml: float = 16.0
    """Where the network is unsure in a thick layer. Good anatomical scans reach 13; see `_limit` for the others."""
    void_ml: float = 10.0
    """Where the mask's outer part holds no signal. Good scans have none, and BOLD with its dropout 2."""
    template_match: float = 0.38  # diffusion and BOLD scans reach 0.41 to 0.55, and anatomical ones 0.6 to 0.8
    template_dice: float = 0.925
    scale: tuple[float, float] = (0.85, 1.5)
    anisotropy: float = 1.35  # four SDs above the mean of 124 training and validation scans; long heads reach 1.29
    field_ratio: float = 4.5  # a receive array with no correction by the scanner gives up to 3.8
    turn_degrees: float = 100.0
    tilt_degrees: float = 65.0
    """A head lying on its side is turned by up to about 90 degrees, but about its own long axis."""
    erased_ml: float = 8.0


def orientation_flag(
    measures: Mapping[str, float], limits: Limits, voxel_to_world: Array, to_template: Array
) -> Flag | None:
    """None unless the head had to be turned so far that its header must be wrong."""
    if measures["turn_degrees"] <= limits.turn_degrees and measures["tilt_degrees"] <= limits.tilt_degrees:
        return None
    said, found = (
        "".join("LPIRAS"[(n := int(np.abs(step).argmax())) + 3 * (step[n] > 0)] for step in matrix[:3, :3].T)
        for matrix in (voxel_to_world, to_template @ voxel_to_world)
    )
    found = "".join("?" if letter in "LR" else letter for letter in found)
    return Flag(
        Code.WRONG_ORIENTATION,
        f"The header's orientation ({said}) seems wrong: the axes look like {found}, and the head had to be turned by "
        f"{measures['turn_degrees']:.0f} degrees. Left and right may be swapped in the registered image.",
    )


def field_ratio(field: Array) -> float:
    """The `percentile_ratio` of a field that is zero outside the brain."""
    return percentile_ratio(field[field > 0])


def percentile_ratio(values: Array) -> float:
    """The 99th percentile over the first."""
    low, high = np.percentile(values, [1, 99]) if values.size else (1, 1)
    return float(high / max(low, 1e-6 * high, 1e-38))


def _much_is_missing(measures: Mapping[str, float], limits: Limits) -> bool:
    if "missing" in measures and np.isfinite(limits.missing):
        return measures["missing"] > limits.missing
    return measures.get("cut", 0) > limits.cut


def coverage_notes(measures: Mapping[str, float], limits: Limits) -> list[str]:
    """Routine scans often stop at the vertex or the foramen magnum. That is worth knowing, and is no error."""
    if measures.get("cut", 0) < _NOTICEABLE_CUT or _much_is_missing(measures, limits) or np.isinf(limits.cut):
        return []
    share = f" About {max(measures['missing'], 0.01):.0%} of it was not scanned." if "missing" in measures else ""
    return [f"The field of view ends within the brain.{share}"]


def _limit(name: str, measures: Mapping[str, float], limits: Limits) -> float:
    """A right edge is vague too in thick slices, and on diffusion and BOLD: large voxels, or a faint scalp."""
    soft_edged = measures.get("voxel_mm", 0) > 2.3 or measures.get("scalp", 1) < FAINT_SCALP
    thickness = float(np.interp(measures.get("slice_mm", 0), _THICK_MM, (1, _SOFT_EDGE)))
    factors = {"vague_ml": _SOFT_EDGE, "off_template_ml": limits.distortion} if soft_edged else {"vague_ml": thickness}
    return float(getattr(limits, name)) * factors.get(name, 1)


def seems_stripped(measures: Mapping[str, float]) -> bool:
    return measures.get("blank_around", 0) > 0.8


def mask_doubt(measures: Mapping[str, float], limits: Limits) -> float:
    """The strongest sign of a wrong mask, over its limit: above 1 it raises a flag."""
    return max(measures.get(name, 0) / _limit(name, measures, limits) for name in _SIGNS_OF_ERROR)


def raise_flags(measures: Mapping[str, float], limits: Limits) -> list[Flag]:
    """A flag for each measure that is out of its limits. Absent measures pass."""
    if measures["brain_ml"] == 0:
        return [Flag(Code.NO_BRAIN, _SENTENCES[Code.NO_BRAIN])]

    def above(name: str, limit: float) -> bool:
        return measures.get(name, -np.inf) > limit

    def below(name: str, limit: float) -> bool:
        return measures.get(name, np.inf) < limit

    low, high = limits.brain_ml
    stripped, blank = seems_stripped(measures), above("blank_inside", 0.02)
    unlike = below("template_match", limits.template_match) or below("template_dice", limits.template_dice)
    signs = ("disputed_ml", "off_template_ml", "vague_ml")
    raised = {
        Code.UNUSUAL_VOLUME: not low <= measures["brain_ml"] <= high,
        Code.CUT_OFF: _much_is_missing(measures, limits),
        Code.MASK_WRONG: any(above(name, _limit(name, measures, limits)) for name in signs),
        Code.VOID: above("void_ml", limits.void_ml) and not blank,
        Code.NO_SIGNAL: blank,
        Code.ERASED: above("erased_ml", limits.erased_ml) and not stripped and not blank,
        Code.MOTION: above("slice_jump", 2) or above("slice_zigzag", 1.1),
        Code.NO_ANATOMY: below("detail", 0.05),
        Code.FRAGMENTS: above("fragments", limits.fragments),
        Code.MASK_UNSURE: above("uncertain", limits.uncertain),
        Code.POOR_MATCH: unlike,
        Code.NOT_A_HEAD: above("uncertain", 2 * limits.uncertain) and unlike,
        Code.IMPLAUSIBLE_SCALE: below("scale", limits.scale[0]) or above("scale", limits.scale[1]),
        Code.IMPLAUSIBLE_SHAPE: above("anisotropy", limits.anisotropy),
        Code.EXTREME_FIELD: above("field_ratio", limits.field_ratio),
        Code.EXTREME_SHADING: "field_ratio" not in measures and above("shading", limits.field_ratio),
        Code.ALREADY_STRIPPED: stripped,
    }
    return [Flag(code, _SENTENCES[code]).format(low=low, high=high, **measures) for code in raised if raised[code]]
