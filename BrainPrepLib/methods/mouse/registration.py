"""Registering a masked rodent brain, whose header may be wrong about its orientation."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.itk import itk_geometry
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, Array, affine, transform_points
from BrainPrepLib.imaging.refine import AffineRefiner, Alignment, flattened, moments
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume

_TRUST_IN_HEADER = 0.03  # of correlation; two orientations closer than this are a tie


@dataclass(frozen=True)
class Brain:
    """A scan at the network's resolution, its mask, and the world direction from nose to tail (or back)."""

    image: Volume
    mask: Array
    long_axis: Array
    covered: Grid

    def width(self) -> float:
        """The root of the largest coronal section's area, which a slab knows as well as a whole brain does."""
        points = transform_points(self.image.voxel_to_world, np.argwhere(self.mask))
        step = np.abs(self.long_axis @ self.image.voxel_to_world[:3, :3]).max()
        heights = points @ self.long_axis
        largest = np.bincount(np.rint((heights - heights.min()) / step).astype(int)).max()
        return float(np.sqrt(largest * self.image.grid.voxel_ml * 1000 / step))

    def stripped(self) -> Volume:
        return self.image.with_data(flattened(self.image, self.mask).data * self.mask)


def align(moving: Brain, fixed: Brain, refiner: AffineRefiner) -> Alignment:
    """Try each quarter turn that lines up the two long axes, then refine the best. Nothing is ever mirrored."""
    image, scale = moving.stripped(), fixed.width() / moving.width()
    source, target = (moments(brain.image.with_data(brain.mask))[0] for brain in (moving, fixed))
    turns = Rotation.create_group("O").as_matrix().round()
    parallel = np.abs(turns @ moving.long_axis @ fixed.long_axis)
    tried = []
    for turn in turns[parallel > parallel.max() - 0.1]:
        start = affine(scale * turn, target - scale * turn @ source)
        found = refiner.refine(image, moving.mask, start, covered=moving.covered, quick=True)
        tried.append((found.explained + _TRUST_IN_HEADER * (np.trace(turn) == 3), found.world_to_template))
    best = max(tried, key=lambda pair: pair[0])[1]
    return refiner.refine(image, moving.mask, best, covered=moving.covered)


class Deformation:
    """ANTs' SyN after an affine: each template point moves by `displacement`, then goes through the affine."""

    def __init__(self, brain: Volume, world_to_template: Array, template: Volume) -> None:
        try:
            import ants
        except ImportError:
            raise BrainPrepError(
                "non-linear registration needs the package antspyx; install it, or turn it off"
            ) from None
        self._grid = template.grid
        fixed, moving = (
            ants.from_numpy(np.ascontiguousarray(data, np.float32), spacing=self._grid.spacing.tolist())
            for data in (template.data, resample(brain.moved(world_to_template), self._grid).data)
        )
        with tempfile.TemporaryDirectory() as folder:
            ants.registration(fixed, moving, "SyNOnly", initial_transform="identity", outprefix=f"{folder}/")
            along_axes = ants.image_read(str(next(Path(folder).glob("[0-9]Warp.nii.gz")))).numpy()
        self.displacement: Array = along_axes / self._grid.spacing @ template.voxel_to_world[:3, :3].T

    def apply(self, world_to_template: Array, volume: Volume, grid: Grid) -> Volume:
        """The volume on a grid in the template's space, resampled once through the affine and the warp together."""
        points = transform_points(grid.voxel_to_world, np.moveaxis(np.indices(grid.shape), 0, -1))
        parts = (Volume(part, self._grid.voxel_to_world) for part in np.moveaxis(self.displacement, 3, 0))
        points += np.stack([resample(part, grid).data for part in parts], axis=3)
        to_voxel = volume.grid.world_to_voxel @ np.linalg.inv(world_to_template)
        indices = np.moveaxis(transform_points(to_voxel, points), -1, 0)
        data = ndimage.map_coordinates(volume.data, indices, order=1, mode="grid-constant")
        return Volume(data, grid.voxel_to_world)

    def write(self, path: Path) -> None:
        """Write the warp as a displacement field that ITK and ANTs can read."""
        import SimpleITK as sitk

        image = sitk.GetImageFromArray((self.displacement @ RAS_TO_LPS[:3, :3]).transpose(2, 1, 0, 3), isVector=True)
        origin, spacing, direction = itk_geometry(self._grid)
        image.SetOrigin(origin)
        image.SetSpacing(spacing)
        image.SetDirection(direction.ravel().tolist())
        sitk.WriteImage(image, str(path))
