"""Disease that meets the brain's surface, painted at 1 mm. `depth` is in millimetres, positive inside the brain.

A tumour's bright rim looks much like enhancing dura, and a cavity like the CSF beyond it. Only their shape tells them
apart, so the edge network needs more of them than lesions at random places give.
"""

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.training.synthesis.augment import noise_at_scale
from BrainPrepLib.training.synthesis.human.phantoms import Phantom


def add_surface_lesion(phantom: Phantom, depth: Array, frame: Grid, rng: Generator) -> tuple[Array, Array]:
    """Gives the lesion's share of each voxel, and the depth in a brain that includes it."""
    radius = rng.uniform(6, 34)
    inside = _blob(depth, radius, frame, rng)
    kind = rng.choice(["ring", "solid", "cavity"], p=[0.6, 0.15, 0.25])
    if kind == "cavity":
        filling, bulge = _cavity(phantom, frame, rng), 0.0
    else:  # a mass presses the CSF aside
        filling, bulge = _tumour(inside, frame, rng, necrotic=kind == "ring"), max(rng.uniform(-1, 2.5), 0)
    share = (inside / rng.uniform(1, 3) + 0.5).clip(0, 1) * (depth + bulge + 0.5).clip(0, 1)
    phantom.image += share * (filling - phantom.image)
    return share, np.maximum(depth, np.minimum(inside, depth + bulge))


def _blob(depth: Array, radius: float, frame: Grid, rng: Generator) -> Array:
    """The depth in an irregular ball that grazes the surface, or is cut by it, near the middle of the patch."""
    step = 3
    sparse = depth[::step, ::step, ::step]
    below = min(radius * rng.uniform(0.35, 1.1), sparse.max())
    places = rng.choice(np.argwhere(np.abs(sparse - below) < 1.5), 12) * step
    centre = places[np.linalg.norm(places - np.array(depth.shape) / 2, axis=1).argmin()]
    radii = radius * rng.uniform(0.85, 1.2, 3)
    i, j, k = (
        ((np.arange(n) - c) / r).astype(np.float32) ** 2 for n, c, r in zip(depth.shape, centre, radii, strict=True)
    )
    lobes = rng.uniform(0, 0.15) * noise_at_scale(frame, rng.uniform(10, 25), rng)
    return np.asarray(radius * (1 + lobes - np.sqrt(i[:, None, None] + j[:, None] + k)))


def _tumour(inside: Array, frame: Grid, rng: Generator, *, necrotic: bool) -> Array:
    image = np.full_like(inside, rng.uniform(1.1, 2.6))
    if necrotic:
        rim = rng.uniform(1.5, 8) * np.exp(rng.uniform(0, 0.4) * noise_at_scale(frame, 14, rng))
        image += ((inside - rim) / rng.uniform(1, 3) + 0.5).clip(0, 1) * (rng.uniform(0.15, 0.9) - image)
    return np.asarray(image * np.exp(rng.uniform(0, 0.2) * noise_at_scale(frame, rng.uniform(4, 12), rng)))


def _cavity(phantom: Phantom, frame: Grid, rng: Generator) -> Array:
    """Fluid, with what is left of the gyri in it; old blood can make those dark."""
    remains = (2 * (noise_at_scale(frame, rng.uniform(4, 10), rng) - rng.uniform(-0.3, 1.2))).clip(0, 1)
    return np.asarray(phantom.csf + remains * (phantom.grey * rng.uniform(0.2, 1.3) - phantom.csf))
