"""Centred, orthonormal Fourier transforms."""

from scipy import fft

from BrainPrepLib.imaging.geometry import Array


def to_kspace(image: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    spectrum: Array = fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, norm="ortho", workers=-1), axes)
    return spectrum


def to_image(kspace: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    image: Array = fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho", workers=-1), axes)
    return image
