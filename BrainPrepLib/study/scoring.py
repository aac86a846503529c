"""Scoring a result against whatever references its case has."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import brain_mask
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.result import Result
from BrainPrepLib.quality.overlap import Comparison, compare, structure_dice

ROLES = ("reference", "labels", "template_labels")
References = Mapping[str, Path | Patch]


def _volume(source: Path | Patch) -> Volume:
    return read_volume(source) if isinstance(source, Path) else source.whole()


def score(mask: Patch, to_template: Array | None, references: References) -> tuple[dict[str, float], Comparison | None]:
    metrics: dict[str, float] = {}
    comparison = None
    if "reference" in references:
        comparison = compare(mask.whole(), brain_mask(_volume(references["reference"])))
        if comparison.worst_point is None and mask.data.any():
            raise InputError("the reference lies wholly outside the scan; choose this scan's own, or mend its header")
        metrics |= comparison.metrics
    if to_template is not None and "labels" in references and "template_labels" in references:
        by_structure = structure_dice(
            _volume(references["labels"]), to_template, _volume(references["template_labels"])
        )
        if not by_structure:
            raise InputError("the two label maps have no structure in common; give maps with the same numbering")
        metrics["structure_dice"] = float(np.mean(list(by_structure.values())))
        metrics |= {f"dice: {name}": value for name, value in by_structure.items()}
    return metrics, comparison


def scored(result: Result, references: References) -> Result:
    return replace(result, metrics=score(result.images["mask"], result.to_template, references)[0])
