"""Pulling a mask's surface through a point. Lengths are in mm of a human head.

A network says where the surface lies around the point. Rules then keep the promises that it cannot: the surface goes
through the point and the earlier ones, a pull either only cuts or only adds, and only the one error near it moves.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from BrainPrepLib.imaging import pull_network
from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.pull_network import ANSWERED, places
from BrainPrepLib.imaging.resample import shrink, values_at
from BrainPrepLib.imaging.volume import Grid, Patch, Volume

REACH = 29.5
"""Nothing changes further from the point."""
_HELD = 3.0  # around an earlier point
# These were chosen on validation scans.
_PIN = 5.0  # the width of the bend that takes the surface through a point
_CLEARLY = 1.5  # off by less, two errors are not joined: a cut would run on into a tumour that bulges nearby
_TAPER = 2  # voxels of the cube
_COLUMN = 6.0  # the radius within which a lobe counts as straight above the point


def unit_of(mask: Patch) -> float:
    """1 for a human, and less for a smaller brain, by the width of its mask."""
    width = float(np.sort(mask.grid.spacing * mask.data.shape)[1:].mean())
    return 1.0 if width > 90 else width / 160


def _in_cube(volume: Volume, cube: Grid) -> Array:
    part = shrink(volume.cropped(volume.grid.box_around(cube)), cube.spacing.min())
    matrix = part.grid.world_to_voxel @ cube.voxel_to_world
    return np.asarray(ndimage.affine_transform(part.data, matrix, output_shape=cube.shape, order=1, mode="nearest"))


def _pinned(depth: Array, pins: Array) -> Array:
    """Bent so that it is 0 at the pins."""
    grid = Grid.centred(depth.shape, pull_network.VOXEL_MM, 0)
    misses = values_at(Volume(depth, grid.voxel_to_world), pins)

    def bells(points: Array) -> Array:
        return np.asarray(np.exp(-0.5 * cdist(points, pins, "sqeuclidean") / _PIN**2))

    heights = np.linalg.solve(bells(pins) + 0.02 * np.eye(len(pins)), misses)
    return np.asarray(depth - (bells(places()[ANSWERED].reshape(-1, 3)) @ heights).reshape(depth.shape))


def _error(depth: Array, inside: Array, *, is_inside: bool) -> tuple[bool, Array]:
    """Whether to cut, and how far each voxel lies in the error that the point was set against; negative elsewhere."""
    at = places()[ANSWERED]
    near, column = np.linalg.norm(at, axis=-1) < 4, np.linalg.norm(at[..., :2], axis=-1) < _COLUMN
    # A click on the outline itself means the second lobe above it, if there is one; fold-over makes them.
    lobe = inside & column & (at[..., 2] > 0) & (depth < -2)
    cuts = is_inside or bool(inside[near].any() and np.count_nonzero(lobe) >= 4)
    beyond = -depth if cuts else depth
    clear, neighbours = (inside == cuts) & (beyond > _CLEARLY) | near, np.ones((3, 3, 3))
    zone = ndimage.binary_dilation(ndimage.binary_propagation(clear & column, neighbours, clear), neighbours, _TAPER)
    zone &= (zone & (beyond > 0) & (inside != cuts)).any()  # short of the outline, it would be a hole or an island
    return cuts, np.where(zone, beyond, np.minimum(beyond, -1))


def pull(mask: Patch, image: Volume, point: Array, held: Sequence[Array] = ()) -> Patch:
    """The mask with its surface through `point`, and still through the earlier points `held`. All are in RAS mm."""
    whole, unit = mask.whole(), unit_of(mask)
    cube = pull_network.cube_at(whole, point, unit)
    near = np.array([point, *(each for each in held if _HELD < np.linalg.norm(each - point) / unit < REACH + 10)])
    pins, share = pull_network.place_in(cube, near), _in_cube(whole, cube)
    seen, marks = pull_network.inputs(_in_cube(image, cube), share, mask.grid.covers(cube), list(pins[1:]))
    depth = pull_network.depth(seen, marks, pull_network.bundled_weights())
    depth = _pinned(depth, pins[np.linalg.norm(pins, axis=1) < REACH])
    cuts, error = _error(depth, share[ANSWERED] >= 0.5, is_inside=bool(values_at(whole, point[None])[0] >= 0.5))

    box = mask.grid.box_around(Grid.centred((1, 1, 1), 2 * REACH * unit, point))
    voxels = np.argwhere(whole.data[box] == cuts) + [span.start for span in box]
    points = transform_points(mask.grid.voxel_to_world, voxels)
    distances = cdist(points, near) / unit
    within = (distances[:, 0] < REACH) & (distances[:, 1:] > _HELD).all(axis=1)
    within[within] = values_at(Volume(error, cube.cropped(ANSWERED).voxel_to_world), points[within]) > 0
    whole.data[tuple(voxels[within].T)] = not cuts
    if cuts:
        _drop_crumbs(whole.cropped(box), point, REACH * unit)
    return Patch.of(whole)


def _drop_crumbs(part: Volume, point: Array, reach: float) -> None:
    """Clear the pieces that a cut has left loose within its reach, unless they are all that there is."""
    pieces, count = ndimage.label(part.data)
    attached = np.arange(count + 1) == 0
    for axis in range(3):
        attached[pieces.take([0, -1], axis)] = True
    if not attached.all():
        loose = ~attached[pieces]
        points = transform_points(part.voxel_to_world, np.argwhere(loose))
        attached[pieces[loose][np.linalg.norm(points - point, axis=1) > reach]] = True
        part.data[~attached[pieces] & attached[1:].any()] = 0


def stroke(grid: Grid, path: Array, radius: float) -> Patch:
    """The voxels within `radius` of a path of (n, 3) points; on thick slices, at least those of the nearest slice."""
    steps = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])
    along = np.linspace(0, steps[-1], int(4 * steps[-1] / radius) + 1)
    centres = np.column_stack([np.interp(along, steps, each) for each in path.T])
    data, reach = np.zeros(grid.shape, np.uint8, order="F"), np.maximum(radius / grid.spacing, 0.5)
    for centre in transform_points(grid.world_to_voxel, centres):
        centre = np.where(reach < 1, np.rint(centre), centre)
        low, high = np.clip([np.ceil(centre - reach), np.floor(centre + reach) + 1], 0, grid.shape).astype(int)
        box = tuple(map(slice, low, high))
        data[box] |= (
            sum(((axis - at) / far) ** 2 for axis, at, far in zip(np.ogrid[box], centre, reach, strict=True)) <= 1
        )
    return Patch.of(Volume(data, grid.voxel_to_world))
