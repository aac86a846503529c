"""A template's atlas, carried onto a scan."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality.overlap import dice

VOLUMES_FILE = "atlas_volumes.csv"
CARRIED = "The atlas's labels were carried from the template, not segmented: they are as exact as the registration."
ELSEWHERE = Flag(
    Code.ATLAS_MISPLACED,
    "The atlas does not lie on the template, so its labels are wrong here; give one in the template's space.",
)
_LEAST_INSIDE = 0.6


def on_template(atlas: Volume, template: Volume) -> Volume:
    """An atlas with the template's shape takes its header too, if it then fits better: N162's was mended, say."""
    if atlas.grid.shape != template.grid.shape or atlas.grid.matches(template.grid):
        return atlas
    brain = template.data > 0
    by_header = dice(resample(atlas, template.grid, order=0).data > 0, brain)
    return template.with_data(atlas.data) if dice(atlas.data > 0, brain) > by_header + 0.1 else atlas


def lies_on(atlas: Volume, template: Volume) -> bool:
    some = atlas.thinned(3 * atlas.grid.spacing.min())
    inside = resample(template, some.grid, order=0).data[some.data > 0] > 0
    return not inside.size or bool(inside.mean() > _LEAST_INSIDE)


def volumes_ml(labels: Patch, millimetres: float) -> dict[int, float]:
    values, counts = np.unique(labels.data[labels.data != 0], return_counts=True)
    return dict(zip(values.tolist(), (counts * labels.grid.voxel_ml * millimetres**3).tolist(), strict=True))


def write_volumes(path: Path, volumes: Mapping[int, float]) -> None:
    source = "carried from the template, not segmented"
    rows = ({"label": label, "ml": f"{ml:.5g}", "source": source} for label, ml in volumes.items())
    write_table(path, ("label", "ml", "source"), rows)
