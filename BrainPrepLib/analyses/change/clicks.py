"""Outlining a lesion that the list has missed, around a reader's click. Nothing here needs torch."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from BrainPrepLib.analyses.change.candidates import Kind, kind_of
from BrainPrepLib.analyses.change.lesions import ChangedLesion, ChangeImages, Frame, lesion_at
from BrainPrepLib.analyses.change.rays import rim_around, shows_lesion
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.resample import resample, values_at
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

_AIM_MM = 2.0  # by how much a click may miss, and the radius of a lesion that has no outline
_BEYOND_THE_BRAIN_MM = 3.0
_FRINGE_MM = 2.5
_FAINTEST, _CLEAR = 6.0, 20.0  # percent
# An outline has run into something else if it holds far more change than the place that was clicked. It has run into
# shading, or along an edge, if it reaches far. A clear one may reach further, in radii of a ball of its volume.
_STRONGER, _REACH_MM, _REACH_RADII = 2.5, 12.0, 3.0
_RIM_RADII = 1.25


def _ball(grid: Grid, centre: Array, radius: float) -> Patch:
    """It holds at least the voxel nearest to its centre."""
    box = grid.box_around(Grid.centred((1, 1, 1), 2 * radius, centre))
    distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(grid.cropped(box).coordinates(), centre, strict=True)))
    return Patch(grid, box, distance <= max(radius, distance.min()))


def _within(image: Patch, ball: Patch) -> Array:
    return np.asarray(image.whole().data[ball.box] * ball.data)


def candidate_at(images: ChangeImages, point: Array) -> int:
    """The number of the candidate under a click, or of the one that is the rim of the lesion there, or 0."""
    grid = images.labels.grid
    if not grid.voxels_at(point[None])[1][0]:
        return 0
    for radius in (0.1, _AIM_MM / 2):
        if (numbers := _within(images.labels, _ball(grid, point, radius))).any():
            return int(numbers[numbers > 0].min())
    if (rim := rim_around(images, point)) is not None:
        index, is_in_grid = grid.voxels_at(rim)
        numbers = images.labels.whole().data[tuple(index[is_in_grid].T)]
        if np.count_nonzero(numbers) >= len(rim) / 2:
            return int(np.bincount(numbers[numbers > 0]).argmax())
    # The change fades out beyond a candidate's outline, and that fringe is no lesion of its own.
    near, here = _ball(grid, point, _FRINGE_MM), values_at(images.difference.part(), point[None])[0]
    strongest = (np.sign(here) * _within(images.difference, near)).argmax()
    return int(_within(images.labels, near).flat[strongest]) if abs(here) >= _FAINTEST else 0


def _outline(images: ChangeImages, point: Array) -> tuple[Patch, int] | None:
    """That of the rim around the click, or else that of the change at it."""
    if (rim := rim_around(images, point)) is not None:
        across_mm = 2 * float(np.median(np.linalg.norm(rim - point, axis=1)))
        if (grown := _grown(images, rim[len(rim) // 2], across_mm)) is not None:
            return grown
    return _grown(images, point)


def _grown(images: ChangeImages, point: Array, across_mm: float = 0.0) -> tuple[Patch, int] | None:
    """What has changed by half as much as the strongest place near the click, without the candidates; and its sign.

    None if that gives no outline to be trusted. A rim may reach further by `across_mm`, the width of what it surrounds.
    """
    difference = images.difference.whole()
    values, aim = difference.data * (images.labels.whole().data == 0), _ball(difference.grid, point, _AIM_MM)
    near = values[aim.box] * aim.data
    seed = tuple(np.add(np.unravel_index(np.abs(near).argmax(), near.shape), [side.start for side in aim.box]))
    if abs(peak := float(values[seed])) < _FAINTEST:
        return None
    parts, _ = ndimage.label(values / peak >= 0.5)
    outline = Patch.of(difference.with_data((parts == parts[seed]).view(np.uint8)))
    is_alone = np.abs(values[outline.box] * outline.data).max() <= _STRONGER * abs(peak)
    places = transform_points(outline.part().voxel_to_world, np.argwhere(outline.data))
    radius = np.cbrt(len(places) * outline.grid.voxel_ml * 1000 / (4 / 3 * np.pi))
    radii = _RIM_RADII if across_mm else _REACH_RADII
    furthest = max(_REACH_MM, radii * radius if abs(peak) >= _CLEAR else 0)
    is_compact = np.linalg.norm(places - point, axis=1).max() <= furthest + across_mm
    return (outline, int(np.sign(peak))) if is_alone and is_compact else None


def outline_at(images: ChangeImages, point: Array) -> Patch:
    """The mask, on the later scan's grid, of the lesion that a click at this point gives."""
    if (grown := _outline(images, point)) is not None:
        return grown[0]
    ball = _ball(images.difference.grid, point, _AIM_MM)
    return ball.with_data(ball.data.view(np.uint8))


def _is_in_both_visits(images: ChangeImages, point: Array) -> bool:
    near = images.later.cropped(images.later.grid.box_around(Grid.centred((1, 1, 1), 2 * _BEYOND_THE_BRAIN_MM, point)))
    brain = transform_points(near.voxel_to_world, np.argwhere(near.data))
    return bool((np.linalg.norm(brain - point, axis=1) <= _BEYOND_THE_BRAIN_MM).any())


def clicked_lesion(images: ChangeImages, point: Array, frame: Frame) -> ChangedLesion:
    """`point` is in the later scan's RAS mm."""
    grid = images.difference.grid
    if not (grid.voxels_at(point[None])[1][0] and _is_in_both_visits(images, point)):
        raise InputError("This place lies outside the part of the brain that both visits show; click on the lesion.")
    if (grown := _outline(images, point)) is None:
        ball, volume = _ball(grid, point, _AIM_MM).part(), 4 / 3 * np.pi * _AIM_MM**3
        kind = _kind_without_outline(images, point)
        return replace(lesion_at(point, ball, frame, sign=0, kind=kind, volume_mm3=volume), is_outlined=False)
    outline, sign = grown[0].part(), grown[1]
    volume = np.count_nonzero(outline.data) * grid.voxel_ml * 1000
    if (kind := _kind(images, outline)) == "new" and rim_around(images, point) is not None:
        kind = "larger"
    return lesion_at(point, outline, frame, sign=sign, kind=kind, volume_mm3=volume)


def _kind_without_outline(images: ChangeImages, point: Array) -> Kind:
    if not shows_lesion(images.earlier, point):
        return "new"
    before, after = (abs(values_at(brain, point[None])[0] - 100) for brain in (images.earlier, images.later))
    return "smaller" if after < before - _FAINTEST else "larger"


def _kind(images: ChangeImages, outline: Volume) -> Kind:
    grid, inside = images.later.grid, images.later.data > 0
    box = grid.box_around(outline.grid)
    voxels = (resample(outline, grid.cropped(box)).data > 0.4) & inside[box]
    if not voxels.any():
        return "new"
    return kind_of(box, voxels, images.earlier.data / 100, images.later.data / 100, inside)
