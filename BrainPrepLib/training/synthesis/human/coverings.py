"""What lies between the brain and the air, painted at 1 mm. `depth` is in millimetres, positive inside the brain."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.training.synthesis.augment import noise_at_scale
from BrainPrepLib.training.synthesis.human.phantoms import Phantom


def dressed(
    image: Array, depth: Array, csf: Array, muscle: Array, brightness: dict[str, float], frame: Grid, rng: Generator
) -> Array:
    """Add what the label maps lack: texture, dura, sinuses, and the narrow gap and thin skull of a young head."""
    outside, fat = (0.5 - depth).clip(0, 1), brightness["fat"]
    marbling = noise_at_scale(frame, rng.uniform(2.5, 9), rng)
    image = image * np.exp(marbling * (rng.uniform(0, 0.06) + outside * rng.uniform(0.05, 0.4)))
    image += muscle * (marbling - 0.3).clip(0, 1) * (fat * rng.random())
    # Dura is a smooth bag, which does not dip between the gyri as the brain's outline does.
    beyond = -ndimage.uniform_filter(depth, int(rng.choice([3, 7, 11, 15])), mode="nearest")
    beyond -= rng.uniform(0.2, 3.2) + rng.uniform(0.2, 1.0) * noise_at_scale(frame, rng.uniform(12, 30), rng)
    dura, bone = brightness["grey"] * rng.uniform(0.2, 1.0), brightness["bone"]
    dura = min(dura, 0.8) if brightness["ventricle"] > 1 else dura
    layers = [(0.0, brightness["outer csf"]), (rng.uniform(0.4, 2.0), dura)]
    kind = rng.choice(["labels", "lined", "layered"], p=[0.15, 0.35, 0.5])
    if kind == "layered":
        layers += [(rng.uniform(0.3, 2.5), bone), (rng.uniform(0, 5), brightness["marrow"] * rng.uniform(0.5, 1.5))]
        layers += [(rng.uniform(0.3, 3), bone), (rng.uniform(1, 6), brightness["muscle"])]
        layers += [(rng.uniform(2, 12), fat), (20, 0.0)]
        where = outside * (noise_at_scale(frame, 40, rng) + rng.uniform(0.5, 2)).clip(0, 1)
    else:
        layers += [(20, bone if rng.random() < 0.7 else brightness["outer csf"])]
        where = outside * csf * (kind == "lined")
    texture = np.exp(rng.uniform(0, 0.3) * noise_at_scale(frame, rng.uniform(4, 12), rng))
    image += where * (layered(beyond, layers) * texture - image)
    if rng.random() < 0.5:  # sinuses and veins, which may be as bright as the cortex beside them
        veins = (3 * (noise_at_scale(frame, rng.uniform(6, 16), rng) - rng.uniform(0.3, 1.5))).clip(0, 1)
        veins *= csf * (-depth - rng.uniform(0, 1.2)).clip(0, 1)
        image += veins * (brightness["grey"] * rng.uniform(0.1, 1.2) - image)
    return image


def add_enhancing_dura(phantom: Phantom, depth: Array, frame: Grid, rng: Generator) -> None:
    """Thickened dura, which takes up contrast agent as a sheet."""
    beyond = -ndimage.uniform_filter(depth, int(rng.choice([3, 7, 11])), mode="nearest") - rng.uniform(0.3, 4)
    sheet = layered(beyond, [(0, 0), (rng.uniform(1, 3.5), 1), (20, 0)]) * (1 - phantom.mask)
    sheet *= (noise_at_scale(frame, 35, rng) + rng.uniform(0.5, 3)).clip(0, 1)
    phantom.image += sheet * (rng.uniform(1, 2.4) - phantom.image).clip(0)


def layered(mm: Array, layers: list[tuple[float, float]]) -> Array:
    """The brightness at each distance, for layers given as thickness and brightness. The first ends at 0 mm."""
    steps = np.arange(-32, 400) / 8
    thicknesses, values = np.array(layers).T
    table = values[np.searchsorted(np.cumsum(thicknesses), steps).clip(max=len(layers) - 1)]
    table = ndimage.uniform_filter1d(table, 9).astype(np.float32)  # a voxel's width
    return np.asarray(table[(8 * mm + 32.5).clip(0, len(table) - 1).astype(np.int16)])
