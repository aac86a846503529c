"""Signs that a multiplier field may be hiding disease, such as a focal dip or bump, which no scanner's bias has."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.morphology import largest_component
from BrainPrepLib.imaging.resample import blur, values_at
from BrainPrepLib.imaging.volume import Volume

MEASURE = "focal_change_percent"
LIMIT_PERCENT = 12.0
UNFITTED_MEASURE = "unfitted_ml"
_MAY_FADE = "This field predates the correction that keeps lesions, and may have faded one. Reprocess it to be sure."
_MAY_BE_UNEVEN = (
    "This field predates the correction that is fitted to all tissue. It may have made one lobe brighter than the "
    "other, or faded a large tumour. Reprocess it to be sure."
)
MASS_MEASURE = "lost_anatomy_ml"
_MASS_LIKELY, _MASS_ML = 0.3, 40.0
_SUSPECTED = 0.04
_FAINT = 0.085  # a contrast, in the log, that the field's own error over a large region can nearly match
_STRONG = 0.25  # a smooth field removes all of such a contrast only if it is a bias
_ONE_SIDED = 2 / 3
_CERTAIN, _SMALL_ML = 0.9, 400.0  # with its margin
_MUCH_TAKEN, _MUCH_TAKEN_SHARE = 0.1, 0.25
_NO_CORRECTION = 0.02  # SD of the log field


@dataclass(frozen=True)
class Spot:
    percent: float
    """By how much the field there differs from the smooth field around it; negative is darker."""
    point: Array
    """Scanner RAS mm."""

    @property
    def matters(self) -> bool:
        return abs(self.percent) > LIMIT_PERCENT

    def flag(self, world_to_mni: Array | None) -> Flag:
        where = "at RAS {:.0f}, {:.0f}, {:.0f} mm".format(*self.point.round() + 0.0)
        if world_to_mni is not None:
            where = f"{place_in_words(transform_points(world_to_mni, self.point))}, {where}"
        change = "darkens" if self.percent < 0 else "brightens"
        return Flag(
            Code.LESION_FADED,
            f"The correction {change} one spot by {abs(self.percent):.0f} % ({where}); a lesion there may be faded.",
            self.point,
        )


@dataclass(frozen=True)
class Mass:
    """The largest piece of brain that seems to have lost its anatomy. There, a faint lesion and a bias look alike."""

    ml: float
    centre: Array
    """Scanner RAS mm."""

    @classmethod
    def of(cls, likely: Volume) -> "Mass":
        piece = np.argwhere(largest_component(likely.data > _MASS_LIKELY))
        centre = transform_points(likely.voxel_to_world, piece.mean(axis=0)) if len(piece) else likely.grid.centre
        return cls(len(piece) * likely.grid.voxel_ml, centre)

    @property
    def matters(self) -> bool:
        return self.ml > _MASS_ML

    def flag(self, world_to_mni: Array) -> Flag:
        where = place_in_words(transform_points(world_to_mni, self.centre))
        return Flag(
            Code.LESION_FADED,
            f"A large region ({where}) has little normal anatomy; the correction may have faded a lesion there.",
            self.centre,
        )


@dataclass(frozen=True)
class Suspect:
    """The largest region that may be disease, and how it differs from the same place in the other hemisphere."""

    centre: Array
    """Scanner RAS mm."""
    points: Array
    mirrored: Array
    """Its places that lie opposite healthy tissue, and their mirror images, in scanner RAS mm."""
    weights: Array
    """How much tissue each pair of places has."""
    contrast: float
    """By how much it is brighter than its mirror image in the scan, in the log."""
    one_sided: bool
    """Whether most of it lies opposite healthy tissue."""
    interpolated: bool
    """Whether it is drawn or certain, and so small that the field there follows from the tissue around it."""

    @classmethod
    def of(cls, suspicion: Volume, log_tissue: Array, tissue_share: Array) -> "Suspect | None":
        """The arrays' first axis is symmetric about the midline. The tissue is the brain without its CSF."""
        piece = largest_component(blur(suspicion.data, 1.0) > _SUSPECTED)
        shared = np.minimum(tissue_share, tissue_share[::-1])
        compared = piece & ~piece[::-1] & (shared > 0)
        if not compared.any():
            return None
        here = np.argwhere(compared)
        there = np.column_stack([len(piece) - 1 - here[:, 0], here[:, 1:]])
        points, mirrored = (transform_points(suspicion.voxel_to_world, each) for each in (here, there))
        contrast = np.average((log_tissue - log_tissue[::-1])[compared], weights=shared[compared])
        one_sided = np.count_nonzero(piece & ~piece[::-1]) > _ONE_SIDED * np.count_nonzero(piece)
        small = np.count_nonzero(piece) * suspicion.grid.voxel_ml < _SMALL_ML
        interpolated = small and suspicion.data[piece].max() > _CERTAIN
        middle = np.average(np.argwhere(piece), axis=0, weights=suspicion.data[piece])
        centre = transform_points(suspicion.voxel_to_world, middle)
        return cls(centre, points, mirrored, shared[compared], float(contrast), bool(one_sided), bool(interpolated))

    def flag(self, gain: Volume, world_to_mni: Array) -> Flag | None:
        """A flag if this multiplier takes much of the region's contrast, or leaves too little for a lesion to show."""
        here, there = (np.log(values_at(gain, each)) for each in (self.points, self.mirrored))
        if np.concatenate([here, there]).std() < _NO_CORRECTION:
            return None
        after = self.contrast + float(np.average(here - there, weights=self.weights))
        if not self._seems_faded(after):
            return None
        return Flag(
            Code.LESION_FADED,
            f"A large region ({self.place(world_to_mni)}) differs from the other side by "
            f"{np.expm1(self.contrast):+.0%} in the scan, and by {np.expm1(after):+.0%} after correction; "
            "the correction may have faded a lesion there.",
            self.centre,
        )

    def _seems_faded(self, after: float) -> bool:
        """`after` is its contrast after the correction."""
        if abs(after) < _FAINT:
            return self.one_sided and not self.interpolated and abs(self.contrast) < _STRONG
        taken = abs(self.contrast) - abs(after)
        return taken > max(_MUCH_TAKEN, _MUCH_TAKEN_SHARE * abs(self.contrast))

    def place(self, world_to_mni: Array) -> str:
        return place_in_words(transform_points(world_to_mni, self.centre))


def place_in_words(point: Array) -> str:
    """Plain words for a place in MNI space."""
    x, y, z = point
    side = "midline" if abs(x) < 6 else "right" if x > 0 else "left"
    depth = "front" if y > 10 else "back" if y < -45 else "middle"
    return f"{side}, {'upper ' if z > 35 else 'lower ' if z < -10 else ''}{depth} of the brain"


def earlier_field_notice(method: str, measures: Mapping[str, float]) -> str:
    """What to say of a stored result whose field has a design that was replaced. Each design added a measure."""
    if "field_ratio" not in measures:
        return ""
    if MEASURE not in measures:
        return _MAY_FADE
    return _MAY_BE_UNEVEN if method == "npp" and UNFITTED_MEASURE not in measures else ""
