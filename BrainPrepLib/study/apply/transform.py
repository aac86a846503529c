"""Resampling a user's image frame by frame, and saying whatever was decided or changed on the way."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging import label_maps, sampling
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.label_maps import ResampledLabels
from BrainPrepLib.imaging.labels import FLOAT32_WHOLE, label_type
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core.outputs import Space
from BrainPrepLib.study.apply.moving_image import MovingImage
from BrainPrepLib.study.apply.placement import placement_warning

INTERPOLATIONS = AUTO, LABELS, NEAREST, LINEAR = "auto", "labels", "nearest", "linear"
_DECISIONS = {
    LABELS: "{what} taken for labels, and resampled by the nearest voxel; if that is wrong, choose the interpolation "
    "'linear'.",
    LINEAR: "{what} taken for intensities, and interpolated linearly; if that is wrong, choose the interpolation "
    "'labels'.",
}
_NOT_FINITE = "NaN and infinity were kept, and took no part in the values of their neighbours."
_COARSER = "The new grid is coarser than the image's, so a thin lesion can fade or be lost between its voxels."
_NOTABLE_SHARE = 0.005
_COARSE_STEP = 1.6  # of the image's voxels
_SPARSE = 0.05  # of its grid is filled, as in a map of a lesion's probability


@dataclass(frozen=True, eq=False)
class Transformed:
    image: Patch | Frames
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _FramePlan:
    interpolation: str
    has_labels: bool
    whole: bool
    finite: bool
    voxels: int
    """How many hold something."""
    kind: np.dtype[Any]
    """What holds its values once it is resampled."""

    @classmethod
    def of(cls, data: Array, asked: str) -> "_FramePlan":
        has_labels = asked == LABELS or (asked != LINEAR and label_maps.holds_labels(data))
        interpolation = asked if asked != AUTO else LABELS if has_labels else LINEAR
        whole, finite = label_maps.is_whole(data), bool(np.isfinite(data).all())
        if interpolation == LINEAR:
            kind = _interpolated_type(data)
        elif has_labels and whole and finite:
            lowest, highest = int(data.min()), int(data.max())
            kind = np.dtype(np.uint8) if lowest >= 0 and highest < 256 else label_type(lowest, highest)
        else:
            kind = data.dtype
        return cls(interpolation, has_labels, whole, finite, int(np.count_nonzero(label_maps.filled(data))), kind)


def _interpolated_type(data: Array) -> np.dtype[Any]:
    """Single precision, unless that would merge whole numbers, or turn a p of 1e-60 into 0."""
    if np.can_cast(data.dtype, np.float32):
        return np.dtype(np.float32)
    sizes = np.abs(data[np.isfinite(data) & (data != 0)].astype(np.float64))
    fits = not sizes.size or (sizes.min() >= np.finfo(np.float32).tiny and sizes.max() <= FLOAT32_WHOLE)
    return np.dtype(np.float32 if fits else np.float64)


def transformed(
    image: MovingImage, resampler: Resampler, source: Space, grids: Mapping[Space, Grid], interpolation: str = AUTO
) -> Transformed:
    """`source` is the space that the image is said to lie in, and `grids` are those of all the case's spaces.

    A series is gone through once here, and again when its frames are asked for, so that it is never held whole.
    """
    if interpolation not in INTERPOLATIONS:
        raise InputError(f"there is no interpolation {interpolation!r}; choose from {', '.join(INTERPOLATIONS)}")
    plans, warnings, losses = [], list(image.warnings), []
    moved, placed, lands = None, False, False
    for number, frame in enumerate(image.frames(), 1):
        part = _cropped(frame)
        plans.append(plan := _FramePlan.of(part.data, interpolation))
        if not plan.voxels:
            continue
        if not placed:
            placed = True
            warnings.append(placement_warning(image, label_maps.some_points(part), source, grids))
        if plan.has_labels or not lands:
            moved, labels = _resampled(part, resampler, plan)
            lands |= bool(label_maps.filled(moved.data).any()) or (labels is not None and labels.lost > 0)
            where = "" if isinstance(image.voxels, Patch) else f"In frame {number}: "
            losses += [where + sentence for sentence in (_losses(labels) if labels else ())]
    if placed and not lands:
        raise InputError(
            "none of the image lands on the new grid; check that it lies in the space that it is taken from"
        )
    kind = _common_type(plans)

    def each() -> Iterator[Patch]:
        for frame, plan in zip(image.frames(), plans, strict=True):
            yield _as_type(_resampled(_cropped(frame), resampler, plan)[0], kind)

    notes = [] if all(plan.finite for plan in plans) else [_NOT_FINITE]
    if interpolation == AUTO:
        guessed = any(plan.whole and plan.interpolation == LINEAR for plan in plans)
        notes += _decision(plans, LABELS)
        (warnings if guessed else notes).extend(_decision(plans, LINEAR))
    sizes = [plan.voxels for plan in plans if plan.voxels and not plan.has_labels]
    if sizes and _step(image.voxels.grid, resampler) > _COARSE_STEP:
        (warnings if min(sizes) < _SPARSE * np.prod(image.voxels.grid.shape) else notes).append(_COARSER)
    voxels: Patch | Frames
    if isinstance(image.voxels, Frames):
        voxels = Frames(resampler.grid, len(plans), each)
    else:
        voxels = next(each()) if moved is None else _as_type(moved, kind)
    return Transformed(voxels, tuple(notes), tuple(filter(None, (*warnings, *losses))))


def _cropped(frame: Patch) -> Volume:
    """Without its border of zeros, unless it has NaN, which would then be taken to fill that."""
    return frame.part() if np.isnan(frame.data).any() else Patch.of(frame.part()).part()


def _step(source: Grid, resampler: Resampler) -> float:
    """The longest step from one voxel of the new grid to the next, in voxels of `source`."""
    return float(resampler.grid.moved(source.moved(resampler.world_to_target).world_to_voxel).spacing.max())


def _common_type(plans: Sequence[_FramePlan]) -> np.dtype[Any]:
    kinds = {plan.kind for plan in plans}
    if all(kind.kind in "iu" for kind in kinds) and np.dtype(np.uint64) in kinds:
        return np.dtype(np.uint64)  # with a signed type, NumPy would choose float64
    if any(plan.interpolation == LINEAR for plan in plans) and any(kind.name.endswith("int64") for kind in kinds):
        raise InputError("the series mixes intensities with labels of 64 bits, and no type holds both; split it")
    return np.result_type(*kinds)


def _resampled(part: Volume, resampler: Resampler, plan: _FramePlan) -> tuple[Patch, ResampledLabels | None]:
    if plan.interpolation == LINEAR:
        return sampling.linear(part, resampler, plan.kind), None
    if not plan.has_labels or not plan.voxels:
        return sampling.nearest(part, resampler), None
    labels = label_maps.resample_labels(part, resampler, keep_thin=plan.interpolation == LABELS)
    return labels.labels, labels


def _as_type(image: Patch, kind: np.dtype[Any]) -> Patch:
    return image.with_data(image.data.astype(kind, copy=False))


def _decision(plans: Sequence[_FramePlan], interpolation: str) -> list[str]:
    decided = {number: plan.interpolation for number, plan in enumerate(plans, 1) if plan.voxels}
    numbers = np.array([number for number in decided if decided[number] == interpolation])
    if not len(numbers):
        return []
    some = f"Frame {numbers[0]} was" if len(numbers) == 1 else f"Frames {label_maps.listed(numbers)} were"
    return [_DECISIONS[interpolation].format(what="The image was" if len(numbers) == len(decided) else some)]


def _losses(labels: ResampledLabels) -> Iterator[str]:
    if labels.enlarged:
        yield (
            f"{labels.enlarged} of {labels.regions} regions fell between the new grid's voxels, and were kept by "
            "marking those in which they lie. They are larger now; measure them on their own grid."
        )
    if labels.lost:
        yield f"{labels.lost} of {labels.regions} regions are too thin for the new grid, and were lost."
    if labels.outside or labels.share_outside > _NOTABLE_SHARE:
        whole = f", with all of {labels.outside} of {labels.regions} regions" if labels.outside else ""
        yield f"{100 * labels.share_outside:.2g} % of the labelled voxels lie beyond the new grid and were lost{whole}."
    if len(labels.missing):
        yield f"No voxel is left of these labels: {label_maps.listed(labels.missing)}."
