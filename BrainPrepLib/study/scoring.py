"""Scoring a result against whatever references its case has."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.masks import read_mask
from BrainPrepLib.imaging.drawn import reference_mask
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.result import Result
from BrainPrepLib.quality.overlap import Comparison, compare, dice, structure_dice

ROLES = ("reference", "labels", "template_labels")
References = Mapping[str, Path | Patch]
_MISPLACED = (
    "The reference has the scan's shape but is placed elsewhere by its header, so its scores are likely wrong; "
    "voxel for voxel its Dice is {dice:.2f}."
)
_NO_STRUCTURES = "There is no Dice by structure, which needs the scan's labels, the template's, and a registration."


def _volume(source: Path | Patch) -> Volume:
    return read_volume(source) if isinstance(source, Path) else source.whole()


def _compare(mask: Volume, source: Path | Patch) -> Comparison:
    given, joining = read_mask(source, of_brain=True) if isinstance(source, Path) else (source.whole(), "")
    reference, reading = reference_mask(given)
    comparison = replace(compare(mask, reference), note=f"{joining} {reading}".strip())
    if comparison.worst_point is None and mask.data.any():
        raise InputError("the reference lies wholly outside the scan; choose this scan's own, or mend its header")
    if reference.grid.shape == mask.grid.shape and not reference.grid.matches(mask.grid):
        by_voxel = dice(mask.data, reference.data)
        if by_voxel > comparison.metrics["dice"] + 0.01:
            return replace(comparison, flag=_MISPLACED.format(dice=by_voxel))
    return comparison


def score(mask: Patch, to_template: Array | None, references: References) -> tuple[dict[str, float], Comparison | None]:
    comparison = _compare(mask.whole(), references["reference"]) if "reference" in references else None
    metrics = {} if comparison is None else dict(comparison.metrics)
    if to_template is not None and "labels" in references and "template_labels" in references:
        by_structure = structure_dice(
            _volume(references["labels"]), to_template, _volume(references["template_labels"])
        )
        if not by_structure:
            raise InputError("the two label maps have no structure in common; give maps with the same numbering")
        metrics["structure_dice"] = float(np.mean(list(by_structure.values())))
        metrics |= {f"dice: {name}": value for name, value in by_structure.items()}
    return metrics, comparison


def scored(result: Result, references: References) -> tuple[Result, Comparison | None]:
    """With its metrics, and whatever there is to say of the references."""
    metrics, comparison = score(result.images["mask"], result.to_template, references)
    unused = not references.keys().isdisjoint(ROLES[1:]) and "structure_dice" not in metrics
    flags, notes = (
        (*result.flags, comparison and comparison.flag),
        (*result.notes, comparison and comparison.note, _NO_STRUCTURES * unused),
    )
    said = [tuple(dict.fromkeys(text for text in texts if text)) for texts in (flags, notes)]
    return replace(result, metrics=metrics, flags=said[0], notes=said[1]), comparison
