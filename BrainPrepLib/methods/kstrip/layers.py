"""Complex-valued layers on real tensors.

A complex feature map of c channels is (batch, 2c, h, w): all real parts, then all imaginary
parts. The paper's cReLU, a ReLU on each part, is then a plain ReLU.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

_PACE = 5.0  # `RowsAndColumns` stores its kernels this much smaller, so that they learn this much faster


def _real_form(weight: Tensor) -> Tensor:
    """(out, 2, in, ...) holding X and Y of W = X + iY, as the real matrix [[X, -Y], [Y, X]]."""
    x, y = weight.unbind(1)
    return torch.cat([torch.cat([x, -y], dim=1), torch.cat([y, x], dim=1)])


class ComplexConv(nn.Module):
    """(X + iY) * (a + ib) = (X*a - Y*b) + i(X*b + Y*a). The paper's equation 3 misprints the last sign."""

    def __init__(self, inputs: int, outputs: int, kernel: int = 3) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, 2, inputs, kernel, kernel) / (kernel * (2 * inputs) ** 0.5))
        self.bias = nn.Parameter(torch.zeros(2 * outputs))

    def forward(self, x: Tensor) -> Tensor:
        return functional.conv2d(x, _real_form(self.weight), self.bias, padding=self.weight.shape[-1] // 2)


class ComplexLinear(nn.Module):
    """A convolution whose kernel spans its whole input."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, 2, inputs) * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(2 * outputs))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, _real_form(self.weight), self.bias)


class RowsAndColumns(nn.Module):
    """A complex layer whose kernels span a whole column, and then a whole row: from (batch, 2, n, n) to m x m."""

    def __init__(self, n: int, m: int, gain: float = 1.0) -> None:
        super().__init__()
        # Flat, which gives them to Adam: each kernel must find its own place, and Muon would hold them orthogonal.
        self.shape = (2, m, 2, n)
        self.kernels = nn.Parameter(torch.randn(2 * m * 2 * n) * (gain / (2 * n)) ** 0.5 / _PACE)

    def forward(self, x: Tensor) -> Tensor:
        for kernels in (_PACE * self.kernels).reshape(self.shape):
            x = (_real_form(kernels) @ x.flatten(1, 2)).unflatten(1, (2, -1)).transpose(2, 3)
        return x


class ComplexBatchNorm(nn.Module):
    """Whitens each channel's real and imaginary parts together, V^(-1/2) (x - E[x]), then scales and shifts."""

    running: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.tensor([1.0, 0.0, 1.0])[:, None].repeat(1, channels) / 2**0.5)
        self.shift = nn.Parameter(torch.zeros(2, channels))
        self.register_buffer("running", torch.tensor([0.0, 0.0, 1.0, 0.0, 1.0])[:, None].repeat(1, channels))

    def forward(self, x: Tensor) -> Tensor:
        real, imaginary = x.chunk(2, dim=1)
        moments = self.running
        if self.training:
            a, b = x.mean(dim=(0, 2, 3)).chunk(2)
            aa, bb = x.square().mean(dim=(0, 2, 3)).chunk(2)
            ab = (real * imaginary).mean(dim=(0, 2, 3))
            moments = torch.stack([a, b, aa - a * a, ab - a * b, bb - b * b])
            self.running.lerp_(moments.detach(), 0.03)
        # The inverse square root of a symmetric 2x2 matrix, in closed form.
        floor = 1e-3 * (moments[2] + moments[4]) + 1e-5
        rr, ri, ii = moments[2] + floor, moments[3], moments[4] + floor
        root = (rr * ii - ri * ri).sqrt()
        whiten = torch.stack([ii + root, -ri, -ri, rr + root]) / (root * (rr + ii + 2 * root).sqrt())
        matrix = self.scale[[0, 1, 1, 2]].T.reshape(-1, 2, 2) @ whiten.T.reshape(-1, 2, 2)
        shift = self.shift - (matrix @ moments[:2].T[..., None])[..., 0].T
        # As one 1x1 convolution, which is a single pass over the data.
        weight = torch.diag_embed(matrix.permute(1, 2, 0)).transpose(1, 2).reshape(x.shape[1], -1, 1, 1)
        return functional.conv2d(x, weight, shift.flatten())


def join(a: Tensor, b: Tensor) -> Tensor:
    """Concatenate the channels of two complex maps."""
    (a_real, a_imaginary), (b_real, b_imaginary) = a.chunk(2, dim=1), b.chunk(2, dim=1)
    return torch.cat([a_real, b_real, a_imaginary, b_imaginary], dim=1)


def resize_spectrum(x: Tensor, size: int) -> Tensor:
    """Cut or zero-pad the periphery of a centred k-space of even size. Cutting to half is spectral pooling."""
    return functional.pad(x, [(size - x.shape[-1]) // 2] * 4)


def convolve(x: Tensor, kernels: Tensor) -> Tensor:
    """The circular complex convolution of each item of `x` (batch, 2, n, n) with its own centred kernel.

    Done as one matrix product an item, since grouped convolution is very slow with kernels this large.
    """
    n, size = x.shape[-1], kernels.shape[-1]
    steps, taps = torch.arange(n, device=x.device), torch.arange(size, device=x.device) - size // 2
    shifted = x[:, :, (steps[:, None] - taps) % n]  # (batch, 2, y, dy, x')
    places = ((steps - steps[:, None]) % n == (taps % n)[:, None, None]).to(x.dtype)
    bands = (kernels @ places.flatten(1)).reshape(*kernels.shape[:2], size * n, n)  # (batch, 2, dy x', x)
    (a, b), (p, q) = shifted.flatten(3).unbind(1), bands.unbind(1)
    return torch.stack([a @ p - b @ q, a @ q + b @ p], dim=1)


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, dropout: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for width in (inputs, outputs):
            layers += [ComplexConv(width, outputs), nn.Dropout(dropout), nn.ReLU(), ComplexBatchNorm(outputs)]
        self.layers = nn.Sequential(*layers)
        self.shortcut = nn.Identity() if inputs == outputs else ComplexConv(inputs, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.shortcut(x) + self.layers(x)


def frequency(kspace: Tensor) -> Tensor:
    """1 plus each sample's distance from the centre of k-space, (n, n)."""
    steps = torch.arange(kspace.shape[-1], device=kspace.device) - kspace.shape[-1] // 2
    return 1 + (steps[:, None] ** 2 + steps**2).sqrt()


def as_mask_spectrum(values: Tensor) -> Tensor:
    """Scale a layer's outputs, which are all of one size, to fall with frequency as the logits of a mask do.

    The spectrum of a shape with a smooth outline falls as 1 / |k|^1.5. With the factor, outputs of about 1 give logits
    of about ±5. Weights are trained with both numbers, so neither may change.
    """
    return values * 150 / frequency(values) ** 1.5
