"""Rodent heads to train on: whole or stripped, brought to a mouse's size."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.arrays import read_array
from BrainPrepLib.formats.files import RAW_EXTENSIONS, read_volume, reading
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.morphology import fill_holes, moments
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.mouse.conditioning import normalise
from BrainPrepLib.methods.mouse.network import PIXEL_MM
from BrainPrepLib.training.manifest import Entry

_LARGEST_SECTION_MM2 = 47.0  # of a mouse's brain


@dataclass(frozen=True)
class Rodent:
    """Centred on its brain, in RAS. `channels` are the image and the mask.

    A stripped brain adds the distance from it and the depth inside the head to be painted, in mm.
    """

    channels: Array
    grid: Grid

    @property
    def is_stripped(self) -> bool:
        return len(self.channels) > 2


def read_rodent(entry: Entry, template_mask: Volume | None) -> Rodent:
    """A mask of the scan's shape is paired with it voxel by voxel, and its header is trusted for both."""
    reference = template_mask if entry.reference is None else read_volume(entry.reference)
    assert reference is not None
    if entry.file.suffix.lower() in RAW_EXTENSIONS:
        with reading(entry.file):
            scan = reference.with_data(read_array(entry.file)[0].astype(np.float32))
    else:
        scan = read_volume(entry.file)
    if entry.reference is None:
        # Registration pads with zeros, where the template's mask must not claim a brain.
        mask = fill_holes((resample(reference, scan.grid, order=0).data > 0) & (scan.data != 0))
    elif scan.data.shape == reference.data.shape:
        scan, mask = reference.with_data(scan.data), reference.data > 0.5
    else:
        mask = resample(reference, scan.grid, order=0).data > 0.5
    if not mask.any():
        raise InputError(f"{entry.file}: its mask marks nothing inside it; check that the two overlay")

    axis = scan.grid.axis_along(1)
    pixels = np.count_nonzero(np.moveaxis(mask, axis, 0), axis=(1, 2)).max()
    scale = np.sqrt(_LARGEST_SECTION_MM2 / (pixels * scan.grid.voxel_ml * 1000 / scan.grid.spacing[axis]))
    to_mouse = affine(scale, -scale * moments(scan.with_data(mask))[0])
    image, share = (shrink(scan.with_data(data).moved(to_mouse), 0.75 * PIXEL_MM) for data in (scan.data, mask))
    if np.count_nonzero(scan.data[~mask]) > 0.2 * np.count_nonzero(mask):
        return Rodent(np.ascontiguousarray(np.stack([normalise(image.data), share.data])), image.grid)
    return _with_room_for_a_head(image, share)


def _with_room_for_a_head(image: Volume, share: Volume) -> Rodent:
    grid = Grid.centred((120, 140, 110), PIXEL_MM, (0, 0, -3))
    brain, mask = resample(image, grid).data, blur(resample(share, grid).data, 0.5)
    distance, nearest = ndimage.distance_transform_edt(mask < 0.5, sampling=PIXEL_MM, return_indices=True)
    # The rim was dimmed by stripping; carry the values of the voxels within it outwards.
    core = ndimage.distance_transform_edt(mask < 0.9, return_distances=False, return_indices=True)
    brain = (brain / np.median(brain[mask > 0.9]))[tuple(core)]
    # A mouse has little but skin above its skull, muscle at the sides, and jaw, throat and neck below.
    outward = (np.indices(grid.shape) - nearest) * PIXEL_MM / np.maximum(distance, 1e-3)
    cover = blur(1.0 + 2.2 * outward[0] ** 2 + 6 * outward[1] ** 2 + 6 * outward[2].clip(max=0) ** 2, 3)
    return Rodent(np.stack([brain, mask, distance, cover]).astype(np.float32), grid)
