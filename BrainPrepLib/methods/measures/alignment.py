"""How a mask lies in the template, and what the affine had to do to bring it there."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array, nearest_similarity, principal_scales, turn_degrees
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.nn.resampling import nearest_voxels
from BrainPrepLib.methods.nn.statistics import count
from BrainPrepLib.methods.nn.tensors import on_device, to_array
from BrainPrepLib.quality.overlap import dice


def measure_alignment(scan: Volume, mask: Patch, world_to_template: Array, template: Volume) -> dict[str, float]:
    scales = principal_scales(world_to_template)
    rotation = nearest_similarity(world_to_template, np.zeros(3))[:3, :3] / scales.mean()
    extent = float((template.grid.spacing * template.grid.shape).max())
    coarse = template.thinned(extent / 60).moved(np.linalg.inv(world_to_template))
    brain = on_device(coarse.data).contiguous() > 0
    (values, scanned), (masked, in_box) = nearest_voxels(scan, coarse.grid), nearest_voxels(mask.part(), coarse.grid)
    found = (masked > 0) & in_box
    # The mask cannot tell where the scan was blanked, since it ends there. An affine does not match the outline itself.
    erased = _eroded(brain) & scanned & (values == values.amin())
    return {
        "missing": count(brain & ~scanned) / count(brain),
        "off_template_ml": count(_far_off(found, brain) & scanned) * coarse.grid.voxel_ml,
        "turn_degrees": turn_degrees(rotation),
        "tilt_degrees": float(np.degrees(np.arccos(np.clip(rotation[2, 2], -1, 1)))),
        "erased_ml": count(erased) * coarse.grid.voxel_ml,
        "scale": float(np.cbrt(np.linalg.det(world_to_template))),
        "anisotropy": float(scales[0] / scales[-1]),
        "template_dice": dice(to_array(found), to_array(brain & scanned)),
    }


def _far_off(mask: Tensor, template: Tensor) -> Tensor:
    """Where two masks differ, further from the template's surface than a healthy brain's outline strays."""
    nearness = blur(template.float(), 1.5)  # in a human head, 0.05 is about 10 mm outside, and 0.9 about 8 mm inside
    return torch.where(mask, nearness < 0.05, nearness > 0.9)


def _eroded(mask: Tensor) -> Tensor:
    """The voxels whose six neighbours are in the mask too."""
    padded = functional.pad(mask, (1, 1) * 3)
    core = padded.clone()
    for axis in range(3):
        core &= padded.roll(1, axis) & padded.roll(-1, axis)
    return core[1:-1, 1:-1, 1:-1]
