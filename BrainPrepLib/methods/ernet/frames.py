"""ERNet's frames. Their sizes follow from the template, so that any species fits."""

import hashlib

import numpy as np

from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.morphology import moments
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.ernet.network import ERNetConfig
from BrainPrepLib.methods.nn.conditioning import head_centre, level
from BrainPrepLib.methods.nn.resampling import warp


def digest(template: Volume) -> str:
    """Identifies a template by its content, whatever its file's name or format."""
    content = np.ascontiguousarray(template.data, "<f4").tobytes() + (template.voxel_to_world.round(2) + 0.0).tobytes()
    return hashlib.sha256(content).hexdigest()


class ERNetFrames:
    def __init__(self, config: ERNetConfig, template: Volume) -> None:
        self._size = config.size
        support = template.with_data(template.data > 0)
        self.brain_mm = moments(support)[1]
        box = template.grid.cropped(bounding_box(support.data))
        self._field_mm = 1.2 * float((box.spacing * box.shape).max())
        spacing = 0.9 * self._field_mm / config.registration_size
        self.template_frame = Grid.centred((config.registration_size,) * 3, spacing, box.centre)
        image = warp(shrink(template, spacing / 1.5), self.template_frame).data
        self.template = image / bright_end(image)
        self.support = warp(shrink(support, spacing / 1.5), self.template_frame).data
        self.start = np.diag([0.9, 0.9, 0.9, 1.0])
        """From the template's frame to a head's, at the same scale and centre."""

    def prepare(self, scan: Volume) -> tuple[Volume, Grid]:
        """The levelled scan, and the frame around its head."""
        spacing = self._field_mm / self._size
        small = level(scan, 0.75 * spacing).volume
        return small, Grid.centred((self._size,) * 3, spacing, head_centre(small, 1.05 * self.brain_mm))

    def world_to_template(self, frame: Grid, matrix: Array) -> Array:
        return self.template_frame.unit_to_world @ np.linalg.inv(frame.unit_to_world @ matrix)
