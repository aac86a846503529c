"""Scoring a result against whatever references its case has."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.masks import read_mask
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.resampler import back_to_scan
from BrainPrepLib.imaging.user_masks import reference_mask
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.imaging.warp import Warp
from BrainPrepLib.methods.core.outputs import ATLAS
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality.overlap import Comparison, compare, dice, structure_dice
from BrainPrepLib.study import atlases

ROLES = ("reference", "labels", "template_labels")
References = Mapping[str, Path | Patch]
_MISPLACED = Flag(
    Code.REFERENCE_MISPLACED,
    "The reference has the scan's shape but is placed elsewhere by its header, so its scores are likely wrong; "
    "voxel for voxel its Dice is {dice:.2f}.",
)
_NO_STRUCTURES = "There is no Dice by structure, which needs the scan's labels, the template's, and a registration."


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


@dataclass(frozen=True, eq=False)
class Registered:
    """How a scan lies in the template."""

    to_template: Array
    warp: Warp | None
    settings: Settings

    @classmethod
    def of(cls, result: Result) -> "Registered | None":
        """None too if its warp is gone: the affine alone would be scored as if it were all."""
        whole = result.warp is not None or not result.settings.is_nonlinear
        return (
            cls(result.to_template, result.warp, result.settings) if result.to_template is not None and whole else None
        )

    @property
    def template(self) -> Volume | None:
        path = self.settings.template_path
        return load_template(path).volume if path is not None and path.exists() else None


@dataclass(frozen=True, eq=False)
class Scores:
    metrics: dict[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None
    atlas: Patch | None = None
    """The template's labels on the scan, if the scan has none of its own."""
    volumes: dict[int, float] = field(default_factory=dict)
    """Of each of those, in ml."""
    flags: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()


def _with_labels(scores: Scores, mask: Patch, registered: Registered, references: References) -> Scores:
    (atlas, rounding), template = atlases.label_map(references["template_labels"]), registered.template
    scores = replace(scores, notes=(*scores.notes, *rounding))
    if template is not None:
        atlas = atlases.on_template(atlas, template)
        if not atlases.lies_on(atlas, template):
            scores = replace(scores, flags=(*scores.flags, atlases.ELSEWHERE))
    if "labels" not in references:
        carried, notes = atlases.on_scan(atlas, back_to_scan(mask.grid, registered.to_template, registered.warp))
        volumes = atlases.volumes_ml(carried, true_unit(mask.grid) if registered.settings.spec.rodent else 1)
        return replace(scores, atlas=carried, volumes=volumes, notes=(*scores.notes, *notes))
    labels, rounding = atlases.label_map(references["labels"])
    scores = replace(scores, notes=(*scores.notes, *rounding))
    by_structure = structure_dice(labels, registered.to_template, atlas, registered.warp)
    if not by_structure:
        raise InputError("the two label maps have no structure in common; give maps with the same numbering")
    each = {f"dice: {name}": value for name, value in by_structure.items()}
    return replace(scores, metrics=scores.metrics | {"structure_dice": float(np.mean(list(each.values())))} | each)


def score(mask: Patch, registered: Registered | None, references: References) -> Scores:
    scores = Scores()
    if "reference" in references:
        found = _compare(mask.whole(), references["reference"])
        flags, notes = (found.flag,) if found.flag else (), (found.note,) if found.note else ()
        scores = Scores(dict(found.metrics), found, flags=flags, notes=notes)
    if registered is not None and "template_labels" in references:
        return _with_labels(scores, mask, registered, references)
    return scores


def scored(result: Result, references: References) -> tuple[Result, Scores]:
    """With its metrics, any atlas, and whatever there is to say of the references."""
    scores = score(result.images["mask"], Registered.of(result), references)
    unused = not references.keys().isdisjoint(ROLES[1:]) and "structure_dice" not in scores.metrics and not scores.atlas
    result = replace(
        result,
        metrics=scores.metrics,
        flags=tuple(dict.fromkeys((*result.flags, *scores.flags))),
        notes=tuple(dict.fromkeys((*result.notes, *scores.notes, *([_NO_STRUCTURES] if unused else [])))),
    )
    if scores.atlas is not None:
        table = {atlases.VOLUMES_FILE: partial(atlases.write_volumes, volumes=scores.volumes)}
        result = replace(
            result, images=result.images | {ATLAS.role: scores.atlas}, extra_files={**result.extra_files, **table}
        )
    return result, scores
