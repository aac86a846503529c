"""The network that labels tissues at 1 mm, in any contrast."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.methods.nn.devices import fast_precision
from BrainPrepLib.methods.nn.layers import channels_last, unfold_voxels
from BrainPrepLib.methods.nn.patch_layers import ConvRelu, Enlarge, rise, slabs
from BrainPrepLib.methods.npp.layers import zeroed

NAME = "tissues"
WIDTHS = (32, 48, 96)
CLASSES = (Tissue.CSF, Tissue.GREY, Tissue.WHITE, Tissue.VENTRICLES)
"""The first also stands for all that lies outside the skull."""
_THICKEST_MM = 7.5  # of the slices in training


class TissueNetwork(nn.Module):
    """A U-Net of three levels, which works on cells of 2 mm and answers for each of their eight voxels."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self._widths = list(widths)
        fine, middle, coarse = widths
        self.stem = nn.Conv3d(1, fine, 4, 2, padding=1)
        self.first = ConvRelu(fine, fine)
        self.down = nn.Sequential(ConvRelu(fine, middle, 2), ConvRelu(middle, middle))
        self.entry = ConvRelu(middle, coarse, 2)
        self.position = nn.Sequential(nn.Conv3d(3, coarse, 1), nn.ReLU(), nn.Conv3d(coarse, coarse, 1))
        self.bottom = nn.Sequential(*(ConvRelu(coarse, coarse) for _ in range(2)), Enlarge(coarse, middle))
        self.up = nn.Sequential(ConvRelu(middle, middle), Enlarge(middle, fine))
        self.last = ConvRelu(fine, fine)
        self.voxels = zeroed(nn.Linear(3, sum(widths), bias=False))
        self.skull_head = zeroed(nn.Conv3d(fine, 1, 1))
        self.class_head = zeroed(nn.Conv3d(fine, 8 * len(CLASSES), 1))
        self.slope_head = zeroed(nn.Conv3d(fine, len(CLASSES), 1))

    def forward(self, image: Tensor, places: Tensor, voxel_mm: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of `CLASSES` at 1 mm, and the logit of lying inside the skull at 2 mm.

        `image` is (batch, 1, i, j, k), upright, with its bias removed and white matter at 1. `places` and `voxel_mm`
        are as the edge network takes them.
        """
        seen = 5 * (image - 1) / (image + 1)
        shifts = self.voxels(voxel_mm.clamp(1, _THICKEST_MM).log())[..., None, None, None].split(self._widths, dim=1)
        with fast_precision(image.device):
            # With one channel, only the strides tell torch which layout to answer in.
            fine = channels_last(self.stem(seen[:, 0, ..., None].movedim(-1, 1)))
            fine = self.first(fine.add_(shifts[0]).relu_())
            middle = self.down[1](self.down[0](fine) + shifts[1].to(fine.dtype))
            coarse = self.entry(middle) + self.position(2 * places) + shifts[2].to(fine.dtype)
            fine = self.last(rise(self.up, rise(self.bottom, coarse, middle), fine))
            parts = [
                self._class_logits(fine[:, :, rows], seen[:, :, 2 * rows.start : 2 * rows.stop])
                for rows in slabs(fine, 2)
            ]
            return torch.cat(parts, dim=2), 3 * self.skull_head(fine).float()

    def _class_logits(self, features: Tensor, seen: Tensor) -> Tensor:
        """Each cell also says how a voxel's own brightness counts for each class, which keeps the boundaries sharp."""
        slopes = unfold_voxels(self.slope_head(features).repeat_interleave(8, dim=1), 2)
        return 2 * (unfold_voxels(self.class_head(features), 2).float() + slopes.float() * seen)
