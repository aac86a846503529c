"""Finding out what a series is before it is processed: by its header, then its values, and its name last."""

import re
from contextlib import suppress

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats import series_kinds as kinds
from BrainPrepLib.formats.bids import parse_name
from BrainPrepLib.formats.files import split_extension
from BrainPrepLib.formats.previews import Preview, preview, preview_of_grid
from BrainPrepLib.formats.search import HOW_TO_GIVE_A_LESION
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.visits.visit_index import SeriesEntry

BY_HEADER, BY_IMAGE, BY_NAME = "the header", "the image", "the name"
REASONS = {
    kinds.MASK: f"It is a mask or a label map. {HOW_TO_GIVE_A_LESION}",
    kinds.CT: "It is a CT scan, and BrainPrep is made for MRI.",
    kinds.NOT_MR: "It is not an MR image.",
    kinds.NOT_A_HEAD: "No head was found in it.",
}
"""Why a series of each of these kinds is left out."""
_MODALITIES = {"CT": kinds.CT, "SEG": kinds.MASK} | dict.fromkeys(
    ("PT", "NM", "US", "XA", "CR", "DX", "RTDOSE"), kinds.NOT_MR
)
_OTHER_BODY_PART = re.compile(r"(?i)(?<![a-z])(neck|[ctl]?spine|cervical|carotids?)(?![a-z])")
_PARTIAL_PROTOCOL = re.compile(r"(?i)(?<![a-z])(tof|mra|mrv|angio|ciss|fiesta)(?![a-z])")
_FINEST = 0.005  # of the brain's length: below 0.9 mm in a human, more voxels show no more of its outline
_HUMAN_BRAIN_MM = np.array([140.0, 150.0, 175.0])
_LARGEST_RODENT_MM, _HIGHEST_CLINICAL_TESLA = 70, 3.5


def _names(case: Case, tags: Tags) -> list[str]:
    """The series' own names. Only a DICOM series, or a file with a name like `image`, is named by its folder."""
    if case.path is None:
        return [tags.description, case.name]
    stem, extension = split_extension(case.path.name)
    entities, suffix = parse_name(stem)
    if "sub" in entities:
        return [suffix]
    folder = case.path.parent.name
    is_only_a_kind = not re.search(r"[^\W\d_]", kinds.split_at_kind(folder)[0])
    return [tags.description, stem if extension else "", folder if is_only_a_kind or not extension else ""]


def _preview(case: Case) -> Preview | None:
    if case.path is None:
        return None if case.grid is None else preview_of_grid(case.grid.shape, case.grid.voxel_to_world)
    with suppress(InputError):  # processing it will say what is wrong
        return preview(case.path, case.selection)
    return None


def _kind_by_header(tags: Tags, named: str) -> str:
    if kind := _MODALITIES.get(tags.modality) or kinds.map_in_image_type(tags.image_type):
        return kind
    if named in kinds.DERIVED_MAPS and "ORIGINAL" not in tags.image_type:
        return ""  # a map keeps the timing of the series that it was computed from
    if tags.b_value or {"DIFFUSION", "TRACEW", "TRACE"} & set(tags.image_type):
        return kinds.DIFFUSION
    if "EP" in tags.sequence:
        return named if named in kinds.DISTORTED else kinds.DIFFUSION if tags.echo >= 55 else kinds.FUNCTIONAL
    is_balanced = "GR" in tags.sequence and 0 < tags.repetition < 12 and tags.flip_degrees >= 35  # as CISS is
    if tags.is_angiography or is_balanced or tags.tesla > _HIGHEST_CLINICAL_TESLA:
        return kinds.stated_contrast(tags.stated_contrast)
    timed = kinds.contrast_by_timing(tags.sequence, tags.echo, tags.repetition, tags.inversion)
    # Some scanners give no inversion time for a FLAIR, and without the sequence a diffusion scan is timed like a T2.
    is_hidden = timed == kinds.T2 and not tags.inversion and named in (kinds.FLAIR, *kinds.DISTORTED)
    return "" if is_hidden else kinds.stated_contrast(tags.stated_contrast) or timed


def _kind(tags: Tags, seen: Preview | None, names: list[str]) -> tuple[str, str]:
    named = next(filter(None, map(kinds.kind_in_name, names)), "")
    by_header = _kind_by_header(tags, named)
    if seen is not None and by_header not in kinds.NOT_FOR_US and (seen.is_mask or seen.is_ct):
        return kinds.MASK if seen.is_mask else kinds.CT, BY_IMAGE
    return (by_header, BY_HEADER) if by_header else (named, BY_NAME) if named else (kinds.UNKNOWN, "")


def _coverage(seen: Preview) -> tuple[float, float]:
    """The share of a brain that fits into the field of view, and that brain's length."""
    extent = np.sort(np.multiply(seen.spacing, seen.shape))
    brain = _HUMAN_BRAIN_MM * (1 if extent[-1] > _LARGEST_RODENT_MM else 0.08)
    return float(np.minimum(extent / brain, 1).prod()), float(brain[-1])


def _merit(seen: Preview | None, kind: str, *, elsewhere: bool) -> float:
    """Higher for finer voxels, and much lower for a field of view that cannot hold a brain."""
    if seen is None or not min(seen.spacing) > 0:
        return -100.0
    coverage, length = _coverage(seen)
    merit = 4 * np.log(coverage) - np.log(np.maximum(seen.spacing, _FINEST * length)).mean()
    return round(float(merit) + (0.1 if kind == kinds.T1 else 0) - (3 if elsewhere else 0), 4)


def file_stamp(case: Case) -> list[int]:
    return [] if case.path is None else digests.size_and_time(case.path)


def describe_series(case: Case, tags: Tags) -> SeriesEntry:
    seen, names = _preview(case), _names(case, tags)
    kind, evidence = _kind(tags, seen, names)
    elsewhere = bool(_OTHER_BODY_PART.search(" ".join([*names, "" if "HEAD" in tags.body_part else tags.body_part])))
    is_special = tags.is_angiography or bool(_PARTIAL_PROTOCOL.search(" ".join(names)))
    is_reformat = kinds.is_reformat(tags.image_type) and kind in kinds.STRUCTURAL
    protocol = {
        "slice_mm": tags.thickness_mm or (seen and round(max(seen.spacing), 2)),
        "tesla": round(tags.tesla, 1),
        "scanner": tags.scanner,
        "echo_ms": tags.echo,
        "repetition_ms": tags.repetition,
    }
    guess = (
        f"The series {case.name} was taken to be a computed image ({kind}), so it gets no bias correction. "
        "This is a guess from its name."
    )
    return SeriesEntry(
        kind,
        is_reformat,
        evidence,
        guess if kind in kinds.DERIVED_MAPS and evidence == BY_NAME else "",
        _merit(seen, kind, elsewhere=elsewhere) - (0.5 if "DERIVED" in tags.image_type or is_special else 0),
        left_out=REASONS.get(kind, ""),
        has_own_outline=seen is not None and seen.has_frames,
        is_slab=seen is not None and min(seen.spacing) > 0 and _coverage(seen)[0] < 0.6 and not elsewhere,
        grid=digests.text_digest(seen.placement)[:16] if seen else "",
        number=tags.number,
        protocol={name: value for name, value in protocol.items() if value},
        file_stamp=file_stamp(case),
    )
