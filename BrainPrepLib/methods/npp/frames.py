"""The grids and the intensity scale on which the network sees a head, in training and in use."""

import numpy as np

from BrainPrepLib.imaging.geometry import Array, affine, nearest_similarity
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.npp.config import NPPConfig

TEMPLATE_CENTRE = np.array([0.0, -17.0, 5.0])
WIDE_SHAPE = (80, 80, 80)
WIDE_SPACING = 3.0


def template_frame(config: NPPConfig) -> Grid:
    return Grid.centred(config.shape, config.spacing, TEMPLATE_CENTRE)


def upright_frame(config: NPPConfig, template_to_world: Array) -> Grid:
    """The frame in which a head of this pose and size appears upright and of the template's size."""
    return template_frame(config).moved(nearest_similarity(template_to_world, TEMPLATE_CENTRE))


def wide_frame(config: NPPConfig, centre: Array, rotation: Array) -> Grid:
    """A frame with room for a head whose place and pose are not known yet."""
    shape, spacing = (WIDE_SHAPE, WIDE_SPACING) if config.compact else (config.shape, config.spacing)
    return Grid.centred(shape, spacing, 0.0).moved(affine(rotation, centre))


def condition(data: Array) -> tuple[Array, float]:
    """The image as the network takes it, and the number that it was divided by."""
    scale = bright_end(data)
    return np.clip(data / scale, 0, 4), scale
