"""The network that tells a changed lesion from the other ways in which two matched scans differ."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from BrainPrepLib.methods.nn.layers import channels_last, unfold_voxels
from BrainPrepLib.methods.nn.patch_layers import ConvRelu, Enlarge, rise
from BrainPrepLib.methods.npp.layers import zeroed

NAME = "change"
WIDTHS = (24, 40, 56)
_BRIGHTEST = 6.0  # times the brain's median
_PRIOR_LOGIT = -5.0


class ChangeNetwork(nn.Module):
    """A U-Net of three levels, which works on cells of 2.5 mm and answers for each of their eight voxels."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.stem = ConvRelu(4, fine, 2)
        self.first = ConvRelu(fine, fine)
        self.down = nn.Sequential(ConvRelu(fine, middle, 2), ConvRelu(middle, middle))
        self.bottom = nn.Sequential(ConvRelu(middle, coarse, 2), ConvRelu(coarse, coarse), Enlarge(coarse, middle))
        self.up = nn.Sequential(ConvRelu(middle, middle), Enlarge(middle, fine))
        self.last = ConvRelu(fine, fine)
        self.head = zeroed(nn.Conv3d(fine, 2 * 8, 1))
        self.slope_head = zeroed(nn.Conv3d(fine, 2, 1))

    def forward(self, earlier: Tensor, later: Tensor, inside: Tensor) -> Tensor:
        """(batch, 2, i, j, k): the logits that a lesion has made a voxel brighter, and that it has made it darker.

        The arguments are (batch, i, j, k), as a matched `Pair` holds them. Each side is a multiple of 8.
        """
        earlier, later = earlier.clamp(0, _BRIGHTEST), later.clamp(0, _BRIGHTEST)
        change = torch.asinh(8 * (later - earlier)) * inside
        first, second = (4 * (image - 1) / (image + 1) * inside for image in (earlier, later))
        fine = self.first(self.stem(channels_last(torch.stack([first, second, change, 1 - inside], -1).movedim(-1, 1))))
        middle = self.down(fine)
        fine = self.last(rise(self.up, rise(self.bottom, middle, middle), fine))
        # Each cell also says how much a voxel's own change counts, which keeps the outlines sharp.
        slopes = unfold_voxels(self.slope_head(fine).repeat_interleave(8, dim=1), 2)
        return 2 * (unfold_voxels(self.head(fine), 2) + slopes * change[:, None]) + _PRIOR_LOGIT
