"""Between stacks of complex slices, (batch, n, n), and the network's k-space tensors."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from BrainPrepLib.imaging.fourier import to_image, to_kspace
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.kstrip.network import Network
from BrainPrepLib.methods.kstrip.wide import WideNetwork
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor

_PIXELS_PER_BATCH = 1 << 18


def kspace_tensor(slices: Array, device: torch.device) -> Tensor:
    kspace = to_kspace(slices, (1, 2))
    return to_tensor(np.stack([kspace.real, kspace.imag], axis=1), device)


def image_array(kspace: Tensor) -> Array:
    parts = to_array(kspace)
    return to_image(parts[:, 0] + 1j * parts[:, 1], (1, 2))


def predict(network: Network, slices: Array, device: torch.device) -> tuple[Array, Array]:
    """What the mask is a threshold of, and the complex window by which the network multiplies each slice.

    To multiply an image by the window is to convolve its k-space with the window's kernel, at any resolution.
    """
    batch = max(_PIXELS_PER_BATCH // slices[0].size, 1)
    if len(slices) > batch:
        parts = [predict(network, slices[start : start + batch], device) for start in range(0, len(slices), batch)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    kspace, logits = network(kspace_tensor(slices, device))
    if logits is None:  # the paper's network gives the stripped slice alone
        stripped = image_array(kspace)
        return np.abs(stripped), stripped * slices.conj() / (np.abs(slices) ** 2 + 1e-3)
    probability = special.expit(image_array(logits).real)
    return probability, image_array(kspace) if isinstance(network, WideNetwork) else probability
