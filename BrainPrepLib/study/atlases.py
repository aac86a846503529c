"""A template's atlas, carried onto a scan."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.imaging.label_maps import listed, missing_labels
from BrainPrepLib.imaging.labels import as_labels
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.resampler import Resampler
from BrainPrepLib.imaging.sampling import nearest
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.quality.overlap import dice

VOLUMES_FILE = "atlas_volumes.csv"
CARRIED = "The atlas's labels were carried from the template, not segmented: they are as exact as the registration."
ELSEWHERE = Flag(
    Code.ATLAS_MISPLACED,
    "The atlas does not lie on the template, so its labels are wrong here; give one in the template's space.",
)
_ROUNDED = "A label map holds values that are not whole numbers, or are infinite. They were rounded, or taken for 0."
_MISSING = "These labels of the atlas lie outside the scan or between its voxels, and have no volume: {labels}."
_LEAST_INSIDE = 0.6


def label_map(source: Path | Patch) -> tuple[Volume, tuple[str, ...]]:
    """With its numbers as they are stored, however large; and a note if they had to be rounded."""
    if isinstance(source, Patch):
        volume = source.whole()
    elif (scan := read_scan(source, exact=True)).frames is None:
        volume = scan.volume
    else:
        raise InputError(f"{source}: this label map has several frames; give one volume, with a number for each label")
    labels = as_labels(volume)
    rounded = volume.data.dtype.kind == "f" and bool((np.abs(volume.data - labels.data) > 0.1).any())
    return labels, (_ROUNDED,) if rounded else ()


def on_scan(atlas: Volume, resampler: Resampler) -> tuple[Patch, tuple[str, ...]]:
    """With notes. It goes by the nearest voxel alone, so that no volume is overstated."""
    carried = Patch.of(nearest(Patch.of(atlas).part(), resampler).whole())
    missing = missing_labels(atlas.data, carried.data)
    return carried, (CARRIED, _MISSING.format(labels=listed(missing))) if len(missing) else (CARRIED,)


def on_template(atlas: Volume, template: Volume) -> Volume:
    """An atlas with the template's shape takes its header too, if it then fits better: N162's was mended, say."""
    if atlas.grid.shape != template.grid.shape or atlas.grid.matches(template.grid):
        return atlas
    brain = template.data > 0
    by_header = dice(resample(atlas, template.grid, order=0).data != 0, brain)
    return template.with_data(atlas.data) if dice(atlas.data != 0, brain) > by_header + 0.1 else atlas


def lies_on(atlas: Volume, template: Volume) -> bool:
    some = atlas.thinned(3 * atlas.grid.spacing.min())
    inside = resample(template, some.grid, order=0).data[some.data != 0] > 0
    return not inside.size or bool(inside.mean() > _LEAST_INSIDE)


def volumes_ml(labels: Patch, millimetres: float) -> dict[int, float]:
    values, counts = np.unique(labels.data[labels.data != 0], return_counts=True)
    return dict(zip(values.tolist(), (counts * labels.grid.voxel_ml * millimetres**3).tolist(), strict=True))


def write_volumes(path: Path, volumes: Mapping[int, float]) -> None:
    source = "carried from the template, not segmented"
    rows = ({"label": label, "ml": f"{ml:.5g}", "source": source} for label, ml in volumes.items())
    write_table(path, ("label", "ml", "source"), rows)
