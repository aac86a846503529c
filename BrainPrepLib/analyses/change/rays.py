"""What lies around a click, in all directions: whether it is inside a lesion, and where that has a rim of change."""

import itertools

import numpy as np

from BrainPrepLib.analyses.change.lesions import ChangeImages
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import values_at
from BrainPrepLib.imaging.volume import Volume

_STEPS = np.array([step for step in itertools.product(range(-2, 3), repeat=3) if np.gcd.reduce(step) == 1])
_RAYS = (_STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True))[:, None] * np.arange(31)[:, None]
"""(direction, mm, 3)"""
_CONTRAST, _FAINTEST_RIM = 15.0, 10.0  # percent
_RIM_MM = 4
# Shares of the directions. A rim may be open if both scans show the lesion, since it may have grown to one side.
_AROUND, _CLOSED_RIM, _OPEN_RIM = 0.85, 0.75, 0.25


def shows_lesion(brain: Volume, point: Array) -> bool:
    """Whether a point of a matched brain is brighter, or darker, than nearly all that lies at some distance."""
    values = values_at(brain, point + _RAYS)
    contrast, inside = values - values[:, :1], values > 0
    counts = (np.count_nonzero((sign * contrast >= _CONTRAST) & inside, axis=0) for sign in (1, -1))
    return bool(inside[0, 0]) and any((count >= _AROUND * len(_RAYS)).any() for count in counts)


def rim_around(images: ChangeImages, point: Array) -> Array | None:
    """(n, 3): points on the rim by which the lesion around `point` has grown or shrunk, the least changed first."""
    places = point + _RAYS
    earlier, later, change = (values_at(v, places) for v in (images.earlier, images.later, images.difference.part()))
    has_left = np.minimum(np.abs(earlier - earlier[:, :1]), np.abs(later - later[:, :1])) >= _CONTRAST
    is_changed = np.abs(change) >= abs(change[0, 0]) + _FAINTEST_RIM
    is_rim = is_changed & ~np.logical_or.accumulate(has_left, axis=1)
    rays = np.flatnonzero(is_rim.any(axis=1))[:, None]
    across = (is_rim.argmax(axis=1)[rays] + np.arange(_RIM_MM)).clip(max=_RAYS.shape[1] - 1)
    crests = rays[:, 0], np.take_along_axis(across, np.abs(change[rays, across]).argmax(axis=1)[:, None], 1)[:, 0]
    peaks = change[crests]
    agree = peaks > 0 if np.sign(peaks).sum() > 0 else peaks < 0
    share = np.count_nonzero(agree) / len(_RAYS)
    if share >= _CLOSED_RIM or (
        share >= _OPEN_RIM and all(shows_lesion(v, point) for v in (images.earlier, images.later))
    ):
        return np.asarray(places[crests][agree][np.abs(peaks[agree]).argsort()])
    return None
