"""A learnt offset of the mask's surface at each place of the template, such as a brainstem that is cut higher."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_SHAPE = (17, 35, 35)  # cells of 6 mm in the template, left and right alike
_SPAN = 1.3  # of `edge.places_of`
_MM = 60.0  # so that it learns as fast as the network, at the same rate


class SurfaceOffset(nn.Module):
    """Millimetres that are added to the edge network's depth. It is zero until weights are tuned on a review."""

    def __init__(self) -> None:
        super().__init__()
        self.values = nn.Parameter(torch.zeros(_SHAPE).flatten())

    @property
    def _volume(self) -> Tensor:
        return _MM * self.values.reshape(1, 1, *_SHAPE)

    def forward(self, places: Tensor) -> Tensor:
        """`places` are the edge network's, and the answer is on its cells."""
        fine = functional.interpolate(places, scale_factor=4, mode="trilinear").movedim(1, -1).flip(-1) / _SPAN
        return functional.grid_sample(self._volume.expand(len(fine), -1, -1, -1, -1), fine, align_corners=True)

    def size(self) -> Tensor:
        """A penalty that keeps it at zero wherever the masks do not clearly ask for more."""
        return self._volume.abs().mean()
