"""A 3D array with its place in the world."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from BrainPrepLib.imaging.geometry import Array, affine, transform_points

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxels: `voxel_to_world` takes an index (i, j, k) to RAS millimetres."""

    shape: tuple[int, ...]
    voxel_to_world: Array

    @classmethod
    def centred(cls, shape: tuple[int, ...], spacing: ArrayLike, centre: ArrayLike) -> "Grid":
        """A grid along the world's axes."""
        corner = np.asarray(centre) - np.asarray(spacing) * (np.array(shape) - 1) / 2
        return cls(shape, affine(spacing, corner))

    @property
    def world_to_voxel(self) -> Array:
        return np.linalg.inv(self.voxel_to_world)

    @property
    def unit_to_world(self) -> Array:
        """From a network's coordinates, which run from -1 to 1 along each axis, to millimetres."""
        size = np.array(self.shape)
        return self.voxel_to_world @ affine(size / 2, (size - 1) / 2)

    @property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.voxel_to_world[:3, :3], axis=0))

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.voxel_to_world[:3, :3]))) / 1000

    @property
    def centre(self) -> Array:
        return transform_points(self.voxel_to_world, (np.array(self.shape) - 1) / 2)

    @property
    def slice_axis(self) -> int:
        """The axis along which this is a stack of slices: the shortest, else the last."""
        return int(np.argmin(np.array(self.shape) - 1e-3 * np.arange(3)))

    def axis_along(self, world_axis: int) -> int:
        """The array axis nearest a world axis: 0 for right, 1 for anterior, 2 for superior."""
        return int(np.argmax(np.abs(self.voxel_to_world[world_axis, :3]) / self.spacing))

    @property
    def upright_axes(self) -> tuple[int, ...]:
        """The array axes that run most nearly right, anterior and superior; each is named once."""
        cosines = np.abs(self.voxel_to_world[:3, :3]) / self.spacing
        return max(itertools.permutations(range(3)), key=lambda axes: cosines[range(3), axes].sum())

    @property
    def acquired_axis(self) -> int:
        """The axis across the slices as they were scanned: that of the thickest voxels, else the one most upright."""
        thickest = int(self.spacing.argmax())
        if min(self.shape) == 1:
            return self.slice_axis
        return thickest if self.spacing[thickest] > 1.4 * np.median(self.spacing) else self.upright_axes[2]

    def own_directions(self) -> Array:
        """The rotation whose columns are this grid's own right, anterior and superior.

        If the grid is sheared, the plane of its slices is kept.
        """
        axes, acquired = list(self.upright_axes), self.acquired_axis
        order = sorted(range(3), key=lambda n: axes[n] == acquired)
        directions = np.empty((3, 3))
        directions[:, order] = np.linalg.qr(self.voxel_to_world[:3, axes][:, order])[0]
        return np.asarray(directions * np.where(directions.diagonal() < 0, -1, 1))

    def nearest_centre(self, point: ArrayLike) -> Array:
        """The centre of the voxel that holds a world point, if the lattice went on without end."""
        return transform_points(self.voxel_to_world, np.rint(transform_points(self.world_to_voxel, point)))

    def moved(self, world_to_new_world: Array) -> "Grid":
        return Grid(self.shape, world_to_new_world @ self.voxel_to_world)

    def cropped(self, box: Box) -> "Grid":
        starts, stops, _ = zip(*(s.indices(n) for s, n in zip(box, self.shape, strict=True)), strict=True)
        shape = tuple(stop - start for start, stop in zip(starts, stops, strict=True))
        return Grid(shape, self.voxel_to_world @ affine(offset=starts))

    def coarsened(self, factor: int) -> "Grid":
        """The grid whose voxels are blocks of these; a last, partial block counts."""
        shape = tuple(-(-n // factor) for n in self.shape)
        return Grid(shape, self.voxel_to_world @ affine(factor, (factor - 1) / 2))

    def respaced(self, spacing: ArrayLike) -> "Grid":
        """The same field of view, about the same centre, in voxels of this size."""
        steps = np.asarray(spacing) / self.spacing
        shape = np.maximum(np.ceil(np.array(self.shape) / steps - 1e-3), 1)
        corner = (np.array(self.shape) - 1 - steps * (shape - 1)) / 2
        return Grid(tuple(int(n) for n in shape), self.voxel_to_world @ affine(steps, corner))

    def box_around(self, other: "Grid") -> Box:
        """The smallest box of this grid that holds all of `other` that it can; never empty."""
        return self.box_around_points(other.corners())

    def box_around_points(self, points: Array) -> Box:
        """Like `box_around`, for world points of shape (n, 3)."""
        indices = transform_points(self.world_to_voxel, points)
        low = np.clip(np.floor(indices.min(axis=0)), 0, np.array(self.shape) - 1)
        high = np.clip(np.ceil(indices.max(axis=0)) + 1, low + 1, self.shape)
        return tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))

    def corners(self) -> Array:
        """The eight corners of the field of view, in the world."""
        return transform_points(self.voxel_to_world, list(itertools.product(*[(-0.5, n - 0.5) for n in self.shape])))

    def distance_to(self, other: "Grid") -> float:
        """How far apart the two fields of view are, at the worst corner, whatever the order of their axes."""
        distances = np.linalg.norm(self.corners()[:, None] - other.corners(), axis=2)
        return float(max(distances.min(axis=0).max(), distances.min(axis=1).max()))

    def voxels_at(self, points: Array) -> tuple[Array, Array]:
        """The index (n, 3) of the voxel at each world point, and whether the grid has that voxel."""
        voxels = np.floor(transform_points(self.world_to_voxel, points) + 0.5).astype(np.intp)
        return voxels, np.asarray(((voxels >= 0) & (voxels < self.shape)).all(axis=1))

    def coordinates(self) -> list[Array]:
        """The world's x, y and z at every voxel, as three arrays of this grid's shape."""
        i, j, k = np.ogrid[tuple(slice(n) for n in self.shape)]
        return [row[0] * i + row[1] * j + row[2] * k + row[3] for row in self.voxel_to_world[:3]]

    def covers(self, other: "Grid") -> Array:
        """Which voxels of `other` lie within this grid's field of view."""
        matrix, result = (self.world_to_voxel @ other.voxel_to_world)[:3], np.ones(other.shape, bool)
        i, j, k = np.ogrid[tuple(slice(n) for n in other.shape)]
        for row, n in zip(matrix, self.shape, strict=True):
            plane, line = row[0] * i + row[1] * j + row[3] - (n - 1) / 2, row[2] * k
            if plane.min() + line.min() < -n / 2 or plane.max() + line.max() > n / 2:
                result &= (line >= -n / 2 - plane) & (line <= n / 2 - plane)
        return result

    def matches(self, other: "Grid") -> bool:
        """Whether the two are the same lattice, up to the rounding of file headers."""
        return self.shape == other.shape and np.allclose(self.voxel_to_world, other.voxel_to_world, atol=1e-3)


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels indexed (i, j, k), as nibabel has them, and the affine from indices to RAS mm."""

    data: Array
    voxel_to_world: Array

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.voxel_to_world)

    def with_data(self, data: Array) -> "Volume":
        return Volume(data, self.voxel_to_world)

    def moved(self, world_to_new_world: Array) -> "Volume":
        return Volume(self.data, world_to_new_world @ self.voxel_to_world)

    def cropped(self, box: Box) -> "Volume":
        """A view of part of the volume, in the same place in the world."""
        return Volume(self.data[box], self.grid.cropped(box).voxel_to_world)

    def thinned(self, spacing: float) -> "Volume":
        """A view of every n-th voxel, about `spacing` mm apart: enough for statistics."""
        steps = np.maximum(np.round(spacing / self.grid.spacing), 1).astype(int)
        return Volume(self.data[:: steps[0], :: steps[1], :: steps[2]], self.voxel_to_world @ affine(steps))


@dataclass(frozen=True, eq=False)
class Patch:
    """An image on `grid` that is zero outside `box`. A brain fills a quarter of its scan.

    `data` holds the box alone.
    """

    grid: Grid
    box: Box
    data: Array

    @classmethod
    def of(cls, volume: Volume) -> "Patch":
        box = bounding_box(volume.data, 1)
        return cls(volume.grid, box, np.array(volume.data[box], order="F"))

    @classmethod
    def filling(cls, volume: Volume) -> "Patch":
        return cls(volume.grid, tuple(slice(0, n) for n in volume.grid.shape), volume.data)

    def same_as(self, other: "Patch") -> bool:
        if self.box == other.box:
            return bool(np.array_equal(self.data, other.data))
        return bool(np.array_equal(self.whole().data, other.whole().data))

    def with_data(self, data: Array) -> "Patch":
        return Patch(self.grid, self.box, data)

    def painted(self, region: "Patch", value: bool) -> "Patch":
        """A mask with a region on the same grid set or cleared."""
        whole = self.whole()
        whole.data[region.box][region.data > 0] = value
        return Patch.of(whole)

    def following(self, grid: Grid) -> "Patch":
        """The same voxels where their scan, whose grid that now is, has been moved. Itself if the scan is another."""
        return Patch(grid, self.box, self.data) if grid.shape == self.grid.shape else self

    def area_on_faces(self) -> float:
        """The square millimetres in which what is not zero touches the faces of the grid."""
        total = 0.0
        for axis, (span, length) in enumerate(zip(self.box, self.grid.shape, strict=True)):
            ends = [end for end, touches in ((0, span.start == 0), (-1, span.stop == length)) if touches]
            area = self.grid.voxel_ml * 1000 / self.grid.spacing[axis]
            total += sum(np.count_nonzero(np.moveaxis(self.data, axis, 0)[end]) * area for end in ends)
        return float(total)

    def part(self) -> Volume:
        """The box as a volume of its own."""
        return Volume(self.data, self.grid.cropped(self.box).voxel_to_world)

    def whole(self) -> Volume:
        data = np.zeros(self.grid.shape, self.data.dtype, order="F")
        data[self.box] = self.data
        return Volume(data, self.grid.voxel_to_world)

    def planes(self, kind: DTypeLike) -> Iterator[Array]:
        """The slices of `whole` along its third axis. Each is overwritten by the next."""
        empty, plane = (np.zeros(self.grid.shape[:2], kind, order="F") for _ in range(2))
        held = range(*self.box[2].indices(self.grid.shape[2]))
        for k in range(self.grid.shape[2]):
            if k in held:
                plane[self.box[:2]] = self.data[:, :, k - held.start]
            yield plane if k in held else empty


def bounding_box(data: Array, margin: ArrayLike = 0) -> Box:
    """The box around the non-zero voxels, grown by `margin` voxels; everything if there are none."""
    filled = data != 0
    if filled.flags.f_contiguous:
        plane = filled.any(axis=2)
        profiles = (plane.any(axis=1), plane.any(axis=0), filled.any(axis=(0, 1)))
    else:  # whole planes are joined several times sooner than lines are searched
        plane = filled.any(axis=0)
        profiles = (filled.any(axis=(1, 2)), plane.any(axis=1), plane.any(axis=0))
    box = []
    for profile, extra in zip(profiles, np.broadcast_to(margin, 3), strict=True):
        found = np.flatnonzero(profile) if profile.any() else np.arange(len(profile))
        box.append(slice(max(int(found[0] - extra), 0), min(int(found[-1] + 1 + extra), len(profile))))
    return tuple(box)
