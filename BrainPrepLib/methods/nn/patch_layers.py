"""Parts of the U-Nets that train on patches and run on whole heads. They have no normalisation, and save memory."""

from typing import cast

from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.nn.layers import channels_last, convolve

_VALUES_PER_SLAB, _VALUES_PER_SLAB_ON_GPU = 2_400_000, 24_000_000


class ConvRelu(nn.Sequential):
    """A convolution and a ReLU."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        conv = nn.Conv3d(inputs, outputs, 2 + stride, stride, padding=1)
        nn.init.kaiming_normal_(conv.weight)
        super().__init__(conv)

    def forward(self, input: Tensor) -> Tensor:
        return convolve(cast(nn.Conv3d, self[0]), input).relu_()


class Enlarge(nn.ConvTranspose3d):
    """Doubles each side. As a matrix product it stays channels-last, where torch's own code copies twice."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 2, 2)

    def onto(self, skip: Tensor, input: Tensor) -> Tensor:
        """`skip + self(input)`. Outside training it is made in `skip` itself."""
        assert self.bias is not None
        batch, _, i, j, k = input.shape
        total = skip.clone() if skip.requires_grad else skip
        blocks = total.movedim(1, -1).view(batch, i, 2, j, 2, k, 2, -1)
        matrix, bias = self.weight.permute(2, 3, 4, 1, 0).flatten(0, 3), self.bias.repeat(8)
        for rows in slabs(blocks, 1):
            added = functional.linear(input[:, :, rows].movedim(1, -1), matrix, bias).unflatten(-1, (2, 2, 2, -1))
            blocks[:, rows].add_(added.permute(0, 1, 4, 2, 5, 3, 6, 7))
        return total


def slabs(x: Tensor, axis: int) -> list[slice]:
    """Parts small enough to be made in memory that is used again. To touch fresh pages costs more than the sums."""
    rows, most = x.shape[axis], _VALUES_PER_SLAB if x.device.type == "cpu" else _VALUES_PER_SLAB_ON_GPU
    step = max(most * rows // x.numel(), 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def rise(layers: nn.Sequential, below: Tensor, skip: Tensor) -> Tensor:
    """Run `layers`, of which the last is an `Enlarge`, on the level below, and add the result to `skip`."""
    return cast(Enlarge, layers[-1]).onto(channels_last(skip), layers[:-1](below))
