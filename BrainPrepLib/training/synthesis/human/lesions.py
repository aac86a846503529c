"""Painting disease into a brain, so that the field learns to leave it alone.

Sharp, even patches are easy to tell from bias. Real disease is not: it fades into white matter over centimetres, fills
a whole arterial territory, or lies in both hemispheres. Brightness is relative to healthy white matter.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resample import blur, spread
from BrainPrepLib.methods.nn.resampling import sample
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.training.synthesis.augment import smooth_noise
from BrainPrepLib.training.synthesis.human.phantoms import Phantom


@dataclass
class DiseasePainter:
    """Paints into `phantom`, which is upright, and takes out of its white matter what is destroyed."""

    phantom: Phantom
    spacing: float
    rng: Generator
    affected: Array = field(init=False)
    """From 0 where the brain is as it was, to 1 where its brightness has changed by a tenth or more."""
    mass: Array = field(init=False)
    """The share of each voxel that a large tumour has infiltrated."""

    def __post_init__(self) -> None:
        self._healthy = self.phantom.image.copy()
        self.affected, self.mass = np.zeros_like(self._healthy), np.zeros_like(self._healthy)

    def add_any(self) -> None:
        kinds = (self._patch, self._territory, self._old_infarct, self._tumour, self._oedema, self._diffuse)
        kinds[self.rng.choice(len(kinds), p=[0.5, 0.1, 0.13, 0.13, 0.06, 0.08])]()
        self._note_changes()

    def add_infiltrating_tumour(self) -> None:
        """A glioma of up to a third of the brain: faint, with no clear edge. Paint it first, since it moves tissue."""
        rng, phantom = self.rng, self.phantom
        depth = self._depth(30, 64, lateral=rng.random() < 0.8)
        if rng.random() < 0.5:
            self._push_aside(depth)
        self.mass = self._inside(depth, rng.uniform(5, 28))
        smooth = spread(phantom.image, phantom.mask, rng.uniform(4, 14) / self.spacing)
        smooth *= np.exp(0.08 * rng.random() ** 2 * self._noise(rng.uniform(6, 30)))
        lost = (rng.uniform(0.35, 1) + rng.uniform(0, 0.2) * self._noise(25)).clip(0, 1)
        factor = rng.uniform(0.1, 0.38) * rng.choice([-1, 1]) * (1 + rng.uniform(0, 0.3) * self._noise(40))
        phantom.image = (phantom.image + self.mass * lost * (smooth - phantom.image)) * np.exp(self.mass * factor)
        self._note_changes()

    def add_large_patch(self) -> None:
        """As large and faint, but with its anatomy intact. Only its edge and the other hemisphere give it away."""
        share = self._inside(self._depth(30, 58, lateral=self.rng.random() < 0.7), self.rng.uniform(4, 20))
        self.phantom.image *= np.exp(share * self.rng.uniform(0.12, 0.35) * self.rng.choice([-1, 1]))
        self._note_changes()

    def _push_aside(self, depth: Array) -> None:
        """Move the brain away from the blob's centre, ventricles and midline too. The skull holds its surface."""
        phantom, shape = self.phantom, depth.shape
        free = (2.5 * blur(phantom.mask, 9 / self.spacing) - 1.4).clip(0, 1)
        hill = blur(np.exp(depth.clip(max=12) / 25), 10 / self.spacing)
        slopes = np.array(np.gradient(hill))
        shifts = slopes * free * (self.rng.uniform(3, 12) / self.spacing / max(float(np.abs(slopes).max()), 1e-6))
        units = (2 * (np.indices(shape, np.float32) + shifts) + 1) / np.reshape(shape, (3, 1, 1, 1)) - 1
        moved = sample(to_tensor(np.stack([phantom.image, phantom.white])), to_tensor(np.moveaxis(units[::-1], 0, -1)))
        phantom.image, phantom.white = to_array(moved)
        self._healthy = phantom.image.copy()

    def _note_changes(self) -> None:
        changed = np.abs(self.phantom.image - self._healthy) / (self._healthy + 0.1) * 11
        self.affected = np.maximum(changed, 2 * self.mass).clip(0, 1)

    def _noise(self, mm: float) -> Array:
        shape = self._healthy.shape
        return smooth_noise(shape, np.array(shape) * self.spacing / mm, self.rng)

    def _depth(self, least_mm: float, most_mm: float, *, lateral: bool = False) -> Array:
        """Roughly the millimetres by which each voxel is inside an irregular blob with a radius in this range."""
        rng, shape = self.rng, self._healthy.shape
        places = np.argwhere(self.phantom.mask[::4, ::4, ::4] > 0.9) * 4
        choices = rng.choice(places, 6 if lateral else 1) if len(places) else np.array([shape]) // 2
        centre = choices[np.abs(choices[:, 0] - shape[0] / 2).argmax()]
        radius = rng.uniform(least_mm, most_mm)
        radii = radius * rng.uniform(0.75, 1.35, 3) / self.spacing
        i, j, k = (
            ((np.arange(n) - c) / r).astype(np.float32) ** 2 for n, c, r in zip(shape, centre, radii, strict=True)
        )
        depth = (1 - np.sqrt(i[:, None, None] + j[:, None] + k)) * radius
        depth += self._noise(rng.uniform(10, 30)) * (radius * rng.uniform(0.04, 0.22))
        if lateral or rng.random() < 0.5:  # the falx and the arteries' territories keep it to one side
            side = (np.arange(shape[0], dtype=np.float32) - shape[0] / 2) * np.sign(centre[0] - shape[0] / 2 + 0.1)
            depth = np.minimum(depth, (side * (4 * self.spacing)).astype(np.float32)[:, None, None])
        return np.asarray(depth)

    def _inside(self, depth: Array, edge_mm: float) -> Array:
        return np.asarray(np.clip(depth / edge_mm + 0.5, 0, 1) * self.phantom.mask)

    def _fill(self, share: Array, brightness: float, texture: float) -> None:
        """Put something else in the place of the tissue."""
        filling = brightness * np.exp(texture * self._noise(self.rng.uniform(4, 14)))
        self.phantom.image += share * (filling - self.phantom.image)
        self.phantom.white *= 1 - share

    def _wet(self) -> float:
        """The brightness of white matter that holds more water: beyond grey matter's, whichever way that lies."""
        grey, csf = self.phantom.grey, self.phantom.csf
        if grey < 1:
            return self.rng.uniform(0.55, 0.9)
        return self.rng.uniform(1.2, max(2.2, 0.75 * csf))

    def _soak(self, share: Array) -> None:
        """Oedema and gliosis spread through white matter, and mostly spare the cortex."""
        phantom, wet = self.phantom, self._wet()
        contrast = max(abs(phantom.grey - 1), 0.15)
        white_like = np.clip(1.3 - np.abs(self._healthy - 1) / contrast, 0, 1)
        reach = np.maximum(np.clip(3 * blur(phantom.white, 1.0), 0, 1), white_like * self.rng.random())
        share = share * reach * np.clip(1 + self.rng.uniform(0, 0.3) * self._noise(self.rng.uniform(6, 20)), 0, 1.3)
        target = phantom.image * wet if self.rng.random() < 0.4 else np.float32(wet)
        change = share * (target - phantom.image)
        phantom.image += change.clip(0) if wet > 1 else change.clip(max=0)

    def _factor(self) -> float:
        """Mostly faint, since those are the lesions that a fit takes for bias."""
        return float(np.exp((0.15 + 0.55 * self.rng.random() ** 2) * self.rng.choice([-1, 1])))

    def _patch(self) -> None:
        """Brighter or darker, with its anatomy intact: what is most like bias."""
        share = self._inside(self._depth(12, 36), 1 + 17 * self.rng.random() ** 1.5)
        self.phantom.image *= 1 + share * (self._factor() - 1)

    def _territory(self) -> None:
        """An acute infarct: grey and white matter swell and lose their contrast."""
        rng, image = self.rng, self.phantom.image
        share = self._inside(self._depth(20, 55, lateral=True), rng.uniform(2, 12))
        factor = rng.uniform(1.3, 2.8) if self.phantom.grey > 1 and rng.random() < 0.8 else self._factor()
        swollen = (image + rng.random() * ((1 + self.phantom.grey) / 2 - image)) * factor
        image += share * (swollen * np.exp(rng.uniform(0, 0.15) * self._noise(rng.uniform(8, 25))) - image)

    def _old_infarct(self) -> None:
        """A cavity with strands in it, and gliosis that fades with the distance from it."""
        rng = self.rng
        depth, reach = self._depth(10, 42, lateral=rng.random() < 0.7), rng.uniform(5, 30)
        self._soak(self._inside(depth + reach / 2, reach * rng.uniform(0.5, 1.5)))
        fluid = self.phantom.csf + rng.uniform(0, 0.5) * (self._wet() - self.phantom.csf)
        self._fill(self._inside(depth, rng.uniform(2, 8)), fluid, rng.uniform(0, 0.3))

    def _tumour(self) -> None:
        """Oedema, a rim that may enhance, and a core that may be necrotic; or one mass with no clear edge."""
        rng = self.rng
        depth, reach = self._depth(8, 32), rng.uniform(4, 35)
        if rng.random() < 0.75:
            self._soak(self._inside(depth + reach, rng.uniform(3, reach + 3)))
        solid = self._wet() if rng.random() < 0.6 else rng.uniform(0.6, 2.5)
        self._fill(self._inside(depth, 2 + 16 * rng.random() ** 2), solid, rng.uniform(0, 0.25))
        if rng.random() < 0.5:
            core = self.phantom.csf + rng.random() * (self._wet() - self.phantom.csf)
            self._fill(self._inside(depth - rng.uniform(2, 10), 3), core, rng.uniform(0, 0.3))

    def _oedema(self) -> None:
        self._soak(self._inside(self._depth(15, 45), self.rng.uniform(4, 30)))

    def _diffuse(self) -> None:
        """Small-vessel disease or MS: spots that run together in the deep white matter of both hemispheres."""
        rng = self.rng
        deep = blur(self.phantom.mask, 22 / self.spacing) + 0.25 * blur(self.phantom.white, 6 / self.spacing)
        patches = self._noise(rng.uniform(6, 22))
        patches += rng.random() * (patches[::-1] - patches) / 2
        level = (deep - deep.max()) / 0.1 + rng.uniform(0, 2.5) + rng.uniform(0.3, 1) * patches
        self._soak(np.clip(level / rng.uniform(0.3, 2.5), 0, 1) * self.phantom.mask)
