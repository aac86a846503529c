"""The bundled k-strip network, whose kernels all span k-space. It takes complex k-space with any phase."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from BrainPrepLib.methods.kstrip.layers import ComplexLinear, RowsAndColumns, as_mask_spectrum, resize_spectrum
from BrainPrepLib.methods.nn.devices import fast_precision

_UNITS = 36  # along each side of the first layer
_LOGITS_SIZE = 26


class WideNetwork(nn.Module):
    """Takes centred, orthonormal k-space as (batch, 2, n, n), real and imaginary.

    Gives, in the same form, the kernel whose convolution with any k-space of that slice strips it, and the k-space of
    the mask's logits. All layers start from random values, and none is a Fourier transform.
    """

    def __init__(self, size: int, width: int, blocks: int) -> None:
        super().__init__()
        self.first = RowsAndColumns(size, _UNITS)
        self.entry = ComplexLinear(_UNITS**2 // 2, width, 0.5)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(2 * width), ComplexLinear(width, width, 0.5), nn.GELU(), ComplexLinear(width, width, 0.3)
            )
            for _ in range(blocks)
        )
        self.exit = ComplexLinear(width, _LOGITS_SIZE**2, 0.01)
        self.to_gates = RowsAndColumns(_LOGITS_SIZE, size + 8, 0.3)
        self.to_kernel = RowsAndColumns(size + 8, size, 0.1)

    def forward(self, kspace: Tensor) -> tuple[Tensor, Tensor]:
        # The modulus as activation: a unit's answer must not turn with the receiver's phase.
        real, imaginary = self.first(kspace).unbind(1)
        x = 2 * (real**2 + imaginary**2 + 1e-3).sqrt().flatten(1) - 0.6
        with fast_precision(kspace.device):
            x = self.entry(x)
            for block in self.blocks:
                x = x + block(x)
            x = self.exit(x)
        logits = x.float().reshape(-1, 2, _LOGITS_SIZE, _LOGITS_SIZE)
        logits = as_mask_spectrum(logits)
        gates = torch.sigmoid(self.to_gates(logits.detach())[:, :1])
        return self.to_kernel(functional.pad(gates, (0, 0, 0, 0, 0, 1))), resize_spectrum(logits, kspace.shape[-1])
