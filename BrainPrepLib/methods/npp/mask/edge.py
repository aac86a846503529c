"""The network that moves the coarse mask's surface onto the edge that the scan shows at 1 mm.

It speaks of *depth*: the distance from the brain's surface in millimetres, positive inside. It reads voxels of 1 mm and
answers for cells of 2 mm. Depth is nearly linear across a cell, so interpolation places the surface within a voxel.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.imaging.geometry import Array, transform_points
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.layers import along_axes, blur, channels_last
from BrainPrepLib.methods.nn.patch_layers import ConvRelu, Enlarge, rise, slabs
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.frames import TEMPLATE_CENTRE
from BrainPrepLib.methods.npp.layers import zeroed

WIDTHS = (16, 32, 48)
BLOCK = 8
"""The sides of an image must be multiples of this."""
REACH_MM = 7.0
"""The surface moves by less than this, so the network cannot remove or add anything far from it."""
_PRIOR_BLUR_MM = 3.0
_SHADING_MM = 12.0
_THICKEST_MM = 7.5  # of the slices in training


def rough_depth(share: Array, spacing: Array) -> Array:
    """The network's starting point, from the share of each voxel that a coarse mask covers."""
    return masks.depth_of(share, spacing, _PRIOR_BLUR_MM).clip(-REACH_MM, REACH_MM)


def places_of(grid: Grid, world_to_template: Array) -> Array:
    """Where each block of `grid` lies in the template, left and right alike: (3, i, j, k), from about -1 to 1."""
    blocks = grid.coarsened(BLOCK)
    points = transform_points(world_to_template @ blocks.voxel_to_world, np.indices(blocks.shape).reshape(3, -1).T)
    x, y, z = ((points - TEMPLATE_CENTRE) / 80).T.reshape(3, *blocks.shape)
    return np.stack([2 * np.abs(x) - 1, y, z])


def _relative(image: Tensor, depth: Tensor) -> Tensor:
    """The image against the mean of the brain nearby, whatever its units and bias: -1 is black, and 0 that mean."""
    inside = torch.sigmoid(depth - 2)
    sums = blur(torch.cat([halved(image) * inside, inside], dim=1), _SHADING_MM / 2, stride=4)
    overall = sums.mean(dim=(2, 3, 4), keepdim=True)
    sums = sums + 0.02 * overall  # for places far from any brain
    mean = (sums[:, :1] + 1e-6) / (sums[:, 1:] + 1e-6)
    enlargers = [
        functional.interpolate(torch.eye(n, device=image.device)[None], scale_factor=BLOCK, mode="linear")[0].T
        for n in mean.shape[2:]
    ]
    mean = along_axes(mean, enlargers)
    return (image - mean).div_(mean.add_(image))


class EdgeNetwork(nn.Module):
    """A U-Net of three levels. It has no normalisation, so it treats a whole brain as it does a training patch."""

    def __init__(self, widths: Sequence[int], *, knows_voxels: bool = False) -> None:
        super().__init__()
        self._widths = list(widths)
        fine, middle, coarse = widths
        self.stem = nn.Conv3d(1, fine, 4, 2, padding=1)
        self.prior = nn.Linear(1, fine, bias=False)
        self.down = nn.Sequential(ConvRelu(fine, middle, 2), ConvRelu(middle, middle))
        self.entry = ConvRelu(middle, coarse, 2)
        self.position = nn.Conv3d(3, coarse, 1)
        self.bottom = nn.Sequential(ConvRelu(coarse, coarse), ConvRelu(coarse, coarse), Enlarge(coarse, middle))
        self.up = nn.Sequential(ConvRelu(middle, middle), Enlarge(middle, fine))
        self.last = ConvRelu(fine, fine)
        self.head = zeroed(nn.Linear(fine, 2))
        self.voxels = zeroed(nn.Linear(3, sum(widths), bias=False)) if knows_voxels else None

    def forward(
        self, image: Tensor, rough: Tensor, places: Tensor, voxel_mm: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The depth, and the error to expect in it, both in millimetres and shaped like `rough`.

        Only training uses the second. It varies too little between good and bad masks to serve as a flag.

        `image` is (batch, 1, i, j, k), not negative, with its axes towards right, anterior and superior. `rough` is
        `rough_depth` at half that size, and `places` is `places_of`. `voxel_mm` is (batch, 3): how far apart the
        scan's own voxels were along those axes, 1 mm by default.
        """
        seen, shifts = _relative(image, rough).mul_(4), self._shifts(voxel_mm, image)
        with fast_precision(image.device):
            fine = self._first_level(seen, rough, shifts[0])
            middle = self.down[1](self.down[0](fine) + shifts[1].to(fine.dtype))
            coarse = self.entry(middle) + self.position(places) + shifts[2].to(fine.dtype)
            middle = rise(self.bottom, coarse, middle)
            fine = rise(self.up, middle, fine)
            answer = torch.cat([self._answer(fine, rows) for rows in slabs(fine, 2)], 1)
        change, error = answer.float().movedim(-1, 1).contiguous().chunk(2, dim=1)
        return rough + REACH_MM * torch.tanh(change / 3), functional.softplus(error)

    def _first_level(self, seen: Tensor, rough: Tensor, shift: Tensor) -> Tensor:
        """`relu(stem(seen) + prior(rough / 4) + shift)` with channels last, several times faster than as written."""
        # A convolution of one channel is slow, so neighbours along the last axis are taken as two channels.
        pairs = functional.pad(seen[:, 0], (1, 1)).unflatten(-1, (-1, 2)).movedim(-1, 1)
        kernels = self.stem.weight[:, 0].unflatten(-1, (2, 2)).movedim(-1, 1)
        fine = channels_last(functional.conv3d(pairs, kernels, self.stem.bias, (2, 2, 1), (1, 1, 0)))
        # One matrix product adds the other two terms. Broadcasting is slow in bfloat16.
        terms = torch.stack([rough.flatten(1) / 4, torch.ones_like(rough).flatten(1)], dim=-1)
        factors = torch.stack(torch.broadcast_tensors(self.prior.weight.T, shift.reshape(len(shift), -1)), dim=1)
        rows = fine.movedim(1, -1).flatten(1, 3)
        rows.baddbmm_(terms.to(fine.dtype), factors.to(fine.dtype).expand(len(rows), -1, -1))
        return rows.relu_().unflatten(1, fine.shape[2:]).movedim(-1, 1)

    def _shifts(self, voxel_mm: Tensor | None, image: Tensor) -> Sequence[Tensor]:
        """What the voxel size adds to each level's channels."""
        if self.voxels is None or voxel_mm is None:
            return [image.new_zeros(1)] * 3
        return cast(Tensor, self.voxels(voxel_mm.clamp(1, _THICKEST_MM).log()))[..., None, None, None].split(
            self._widths, dim=1
        )

    def _answer(self, fine: Tensor, rows: slice) -> Tensor:
        """For those rows, with channels last. The convolution needs one more on either side."""
        first = max(rows.start - 1, 0)
        features = self.last(fine[:, :, first : rows.stop + 1])[:, :, rows.start - first : rows.stop - first]
        return cast(Tensor, self.head(features.movedim(1, -1)))
