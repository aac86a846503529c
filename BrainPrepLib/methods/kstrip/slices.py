"""Between stacks of complex slices, (batch, n, n), and the network's k-space tensors."""

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.imaging.fourier import to_image, to_kspace
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.tensors import to_array, to_tensor


def kspace_tensor(slices: Array, device: torch.device) -> Tensor:
    kspace = to_kspace(slices, (1, 2))
    return to_tensor(np.stack([kspace.real, kspace.imag], axis=1), device)


def image_array(kspace: Tensor) -> Array:
    parts = to_array(kspace)
    return to_image(parts[:, 0] + 1j * parts[:, 1], (1, 2))
