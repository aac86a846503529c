"""A shaded picture of the skin, by which a reader signs a defaced scan off. It shows the face, and is never stored."""

import numpy as np
from PIL import Image
from scipy import ndimage

from BrainPrepLib.analyses.defacing.skin import Head, depth_of_skin
from BrainPrepLib.imaging.geometry import Array, rigid_part
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume

_VOXEL_MM = 1.5
_VIEW = Grid.centred((136, 180, 174), _VOXEL_MM, (0, -12, -19))  # with room for a nose that has wrapped around
_ENLARGED = 2
_LIGHT = np.array([0.35, 0.35, 0.87])  # from the upper left, and from the viewer


def skin_picture(before: Volume, after: Volume, world_to_mni: Array) -> Image.Image:
    """The head from the front, from its right and from its left: above before defacing, and below after it."""
    head, upright = Head.of(before, after, _VOXEL_MM), rigid_part(world_to_mni, np.zeros(3), 1.0)
    rows = []
    for volume in (head.before, head.after):
        values = ndimage.gaussian_filter(resample(volume.moved(upright), _VIEW).data.clip(max=3), 0.6)[..., ::-1]
        # Each view's axes run away from the viewer, down the picture, and to its right.
        views = (
            values[::-1, ::-1].transpose(1, 2, 0),
            *(v.transpose(0, 2, 1) for v in (values[::-1], values[:, ::-1])),
        )
        rows.append(np.hstack([_shaded(depth_of_skin(view)) for view in views]))
    picture = Image.fromarray(np.vstack(rows))
    return picture.resize((picture.width * _ENLARGED, picture.height * _ENLARGED), Image.Resampling.BICUBIC)


def _shaded(depth: Array) -> Array:
    seen = np.isfinite(depth)
    down, right = np.gradient(np.where(seen, depth, max(_VIEW.shape)))
    normals = np.stack([-down, -right, np.ones_like(down)], axis=-1)
    light = (normals @ _LIGHT / np.linalg.norm(normals, axis=-1)).clip(0)
    return np.asarray((seen * (35 + 215 * light)).astype(np.uint8))
