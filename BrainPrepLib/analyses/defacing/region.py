"""Which voxels are face or ear.

The region is a fixed shape in MNI space, less all that lies near the brain or a lesion. It does not depend on the
scan's values, so it suits any contrast, and it has no outer end, so it suits any field of view.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array, affine, principal_scales
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.registration.templates import load_template

CLEARANCE_MM = 5.0
"""Between the region and the intracranial space or a lesion, from the edge of one voxel to the edge of the other."""
_BEYOND_MASK_MM = 5.5  # how far the intracranial space reaches beyond a brain mask, behind the face and the ears
_BEYOND_TEMPLATE_MM = 2.0
_INTERPOLATION_MM = 0.5  # by which a distance may be wrong between the points at which it is known
_CELL_MM = 2.2

# In MNI millimetres. The face's back runs behind the orbits, and then down and back to the angle of the jaw.
_BROW_Z = 0.0
_BACK_OF_FACE_Z, _BACK_OF_FACE_Y = (-105.0, -55.0), (0.0, 42.0)
_EAR_X, _EAR_Y, _EAR_Z = 72.0, (-75.0, 0.0), (-95.0, 2.0)


def is_face(y: Array, z: Array) -> Array:
    return np.asarray((z < _BROW_Z) & (y > np.interp(z, _BACK_OF_FACE_Z, _BACK_OF_FACE_Y)))


def _is_ear(x: Array, y: Array, z: Array) -> Array:
    return np.asarray((np.abs(x) > _EAR_X) & (y > _EAR_Y[0]) & (y < _EAR_Y[1]) & (z > _EAR_Z[0]) & (z < _EAR_Z[1]))


@dataclass(frozen=True, eq=False)
class _Cells:
    """A grid's voxels, joined or divided along each axis into cells of about 2 mm."""

    voxels: Grid

    @property
    def _joined(self) -> Array:
        return np.maximum(_CELL_MM // self.voxels.spacing, 1).astype(int)

    @property
    def _divided(self) -> Array:
        return np.ceil(self.voxels.spacing / _CELL_MM).astype(int)

    @property
    def corners(self) -> Grid:
        shape = -(-np.array(self.voxels.shape) // self._joined) * self._divided + 1
        return Grid(tuple(shape.tolist()), self.voxels.voxel_to_world @ affine(self._joined / self._divided, -0.5))

    def corners_of(self, mask: Array) -> Array:
        """The corners of every cell that holds part of the mask."""
        mask = np.pad(mask, [(0, -n % joined) for n, joined in zip(mask.shape, self._joined, strict=True)])
        for axis, (joined, divided) in enumerate(zip(self._joined, self._divided, strict=True)):
            planes = np.moveaxis(mask, axis, 0)
            cells = np.logical_or.reduce([planes[n::joined] for n in range(joined)]).repeat(divided, axis=0)
            cells = np.pad(cells, [(1, 1), (0, 0), (0, 0)])
            mask = np.moveaxis(cells[1:] | cells[:-1], 0, axis)
        return mask

    def voxels_within(self, corners: Array) -> Array:
        """The voxels of whose cells all corners are set."""
        for axis, divided in enumerate(self._divided):
            windows = sliding_window_view(corners, divided + 1, axis)[(slice(None),) * axis + (np.s_[::divided],)]
            corners = np.logical_and.reduce([windows[..., n] for n in range(divided + 1)])
        for axis, joined in enumerate(self._joined):
            corners = corners.T.repeat(joined, axis=2 - axis).T  # in the order in which scans are stored
        return corners[tuple(slice(n) for n in self.voxels.shape)]


def _surroundings(mask: Patch, mm: float) -> Volume:
    """Positive within `mm` of the mask's voxels, which count with their whole thickness."""
    cells = _Cells(mask.part().grid)
    grid, mm = cells.corners, mm + _INTERPOLATION_MM
    shortening = principal_scales(grid.voxel_to_world @ affine(1 / grid.spacing))[-1]  # below 1 on a sheared grid
    margins = np.ceil(mm / shortening / grid.spacing).astype(int) + 1
    inside = np.pad(cells.corners_of(mask.data > 0), [(n, n) for n in margins])
    distance = shortening * ndimage.distance_transform_edt(~inside, grid.spacing)
    return Volume((mm - distance).astype(np.float32), grid.voxel_to_world @ affine(offset=-margins))


@functools.cache
def template_brain() -> Patch:
    template = load_template(resources.TEMPLATE).volume.thinned(2)
    return Patch.of(template.with_data((template.data > 0).view(np.uint8)))


@functools.cache
def around_template(mm: float) -> Volume:
    """In MNI space: positive within `mm` of the template's brain."""
    return _surroundings(template_brain(), mm)


@dataclass(frozen=True, eq=False)
class Face:
    """The face and the ears of one head, in one scan's world."""

    world_to_mni: Array
    brain: Patch
    """The mask that `world_to_mni` was found with."""
    kept: tuple[Volume, ...]
    """Each is positive where nothing may be removed."""

    def keeping(self, mask: Patch | None, beyond_mm: float = 0.0) -> "Face":
        """Clear of this mask too, and of all that lies up to `beyond_mm` outside it."""
        if mask is None or not mask.data.any():
            return self
        return Face(self.world_to_mni, self.brain, (*self.kept, _surroundings(mask, beyond_mm + CLEARANCE_MM)))

    def in_series(self, to_anchor: Array, mask: Patch, lesion: Patch | None = None) -> "Face":
        """An anchor's face in another series of its visit, which may show brain or lesion that the anchor does not."""
        back = np.linalg.inv(to_anchor)
        brain, kept = self.brain.following(self.brain.grid.moved(back)), tuple(each.moved(back) for each in self.kept)
        return Face(self.world_to_mni @ to_anchor, brain, kept).keeping(mask, _BEYOND_MASK_MM).keeping(lesion)

    def region_on(self, grid: Grid) -> Array:
        """True for each voxel that is to be removed."""
        cells = _Cells(grid)
        corners = cells.corners
        x, y, z = corners.moved(self.world_to_mni).coordinates()
        region = is_face(y, z) | _is_ear(x, y, z)
        for kept in self.kept:
            box = corners.box_around(kept.grid)
            region[box] &= resample(kept, corners.cropped(box)).data <= 0
        return cells.voxels_within(region)


def find_face(mask: Patch, world_to_mni: Array, lesion: Patch | None = None) -> Face:
    """The template's brain is kept too, since a mask may have missed diseased brain, or brain that gives no signal."""
    if not mask.data.any():
        raise InputError("no brain was found, so the face cannot be found either; check that this is a scan of a head")
    template = around_template(_BEYOND_TEMPLATE_MM + CLEARANCE_MM).moved(np.linalg.inv(world_to_mni))
    return Face(world_to_mni, mask, (template,)).keeping(mask, _BEYOND_MASK_MM).keeping(lesion)
