"""Centred, orthonormal Fourier transforms."""

import scipy
from numpy.fft import fftshift, ifftshift

from BrainPrepLib.imaging.geometry import Array


def to_kspace(image: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    spectrum: Array = fftshift(scipy.fft.fftn(ifftshift(image, axes), axes=axes, norm="ortho", workers=-1), axes)
    return spectrum


def to_image(kspace: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    image: Array = fftshift(scipy.fft.ifftn(ifftshift(kspace, axes), axes=axes, norm="ortho", workers=-1), axes)
    return image
