"""Writing a result's images, transforms, tables and picture anew."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from BrainPrepLib.formats.files import read_scan, reading
from BrainPrepLib.formats.itk import transform_text
from BrainPrepLib.formats.nifti import nifti_image, placed_header, read_frames, write_nifti
from BrainPrepLib.formats.transforms import lta_text
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core.outputs import BRAIN, BY_ROLE, FIELD, LESION, MASK, PICTURE, REGISTERED, Output
from BrainPrepLib.quality.pictures import qa_picture
from BrainPrepLib.study import atlases
from BrainPrepLib.study.storage.store import read_image, read_mask


def _outputs(*roles: str) -> tuple[Output, ...]:
    return tuple(BY_ROLE[role] for role in roles)


# A new output is left out of anonymised copies until it is named here.
REGISTERED_MASK = BY_ROLE["registered mask"]
_WITHOUT_SKIN = (
    *_outputs("mask", "anchor mask", "network mask", "registered mask", "lesion", "drawn lesion", "registered lesion"),
    *_outputs("tissues", "atlas", "jacobian"),
)
_INSIDE_THE_MASK = _outputs("brain", "field", "phase")
_IF_STRIPPED = _outputs("aligned", "rigid", "registered")
_WARPS = _outputs("warp", "inverse warp")
_TRANSFORMS = _outputs("to template", "to template for FSL", "to template for FreeSurfer", "to anchor")
KNOWN = {
    atlases.VOLUMES_FILE,
    *(output.file for output in (*_WITHOUT_SKIN, *_INSIDE_THE_MASK, *_IF_STRIPPED, *_WARPS, *_TRANSFORMS)),
}

_NUMBER = r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?"
_ANY_GRID = Grid((1, 1, 1), np.eye(4))
_WORDS_OF_TRANSFORMS = {*transform_text(np.eye(4)).split(), *lta_text(np.eye(4), _ANY_GRID, _ANY_GRID).split()}
_COMMENT_OF_A_WARP = re.compile(
    rb"BrainPrep warp, format 1\. From the template's world by its sform to ITK's, in RAS: [-+\[\], .\de]+"
)


def write_image(source: Path, target: Path, within: Patch | None = None) -> None:
    """The voxels, and of the header only their place. With `within`, all outside that mask becomes 0."""
    with reading(source):
        header, grid, count = placed_header(source)
        outside = None if within is None else _on_grid(within, grid) == 0

        def inside(image: Patch) -> Patch:
            return (
                image if outside is None else image.with_data(np.where(outside, image.data.dtype.type(0), image.data))
            )

        frames = read_frames(source, exact=True).mapped(inside, grid) if count > 1 else None
    image = frames or inside(Patch.filling(read_scan(source, exact=True).volume))
    write_nifti(target, image, header.nifti_geometry, header.frame_seconds)


def _on_grid(mask: Patch, grid: Grid) -> Any:
    return (mask.whole() if mask.grid.matches(grid) else resample(mask.part(), grid, order=0)).data


def _write_warp(source: Path, target: Path) -> None:
    import nibabel as nib

    with reading(source):
        stored: Any = nib.load(source)
        image = nifti_image(Volume(np.asarray(stored.dataobj, np.float32), stored.affine))
    image.header.set_intent("vector")
    for content in (each.get_content() for each in stored.header.extensions):
        if isinstance(content, bytes) and _COMMENT_OF_A_WARP.fullmatch(content):
            image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", content))
    image.to_filename(target)


def _write_transform(source: Path, target: Path) -> None:
    """Unless it holds any word that BrainPrep does not write there."""
    text = source.read_text(encoding="ascii", errors="replace")
    if all(word in _WORDS_OF_TRANSFORMS or re.fullmatch(_NUMBER, word) for word in text.split()):
        target.write_text(text, encoding="ascii")


def _write_volumes(source: Path, target: Path) -> None:
    with suppress(ValueError, KeyError, TypeError):
        rows = csv.DictReader(io.StringIO(source.read_text(encoding="utf-8-sig")))
        atlases.write_volumes(target, {int(row["label"]): float(row["ml"]) for row in rows})


def write_result(source: Path, target: Path, names: Collection[str], *, is_stripped: bool) -> None:
    """Those of these files that are `KNOWN`. The images of a result that was not stripped are stripped now."""

    def present(outputs: Collection[Output]) -> Iterator[tuple[Path, Path]]:
        return ((source / output.file, target / output.file) for output in outputs if output.file in names)

    mask = read_mask(source / MASK.file)
    for paths in present(_WITHOUT_SKIN):
        write_image(*paths)
    for paths in present(_INSIDE_THE_MASK):
        write_image(*paths, mask)
    if is_stripped:
        for paths in present(_IF_STRIPPED):
            write_image(*paths)
    elif REGISTERED_MASK.file in names:
        for paths in present([REGISTERED]):
            write_image(*paths, read_mask(source / REGISTERED_MASK.file))
    for paths in present(_WARPS):
        _write_warp(*paths)
    for paths in present(_TRANSFORMS):
        _write_transform(*paths)
    if atlases.VOLUMES_FILE in names:
        _write_volumes(source / atlases.VOLUMES_FILE, target / atlases.VOLUMES_FILE)


def write_picture(folder: Path, defaced: Volume | None, template: Volume | None) -> None:
    """From the copy's own images. Without a defaced scan, the stripped brain takes the scan's place."""
    mask, brain, field, registered, lesion = (
        read_image(folder / output.file)[0].whole() if (folder / output.file).exists() else None
        for output in (MASK, BRAIN, FIELD, REGISTERED, LESION)
    )
    assert mask is not None and brain is not None
    scan = brain if defaced is None else defaced.with_data(np.nan_to_num(defaced.data.astype(np.float32)))
    qa_picture(scan, mask, field, registered, template, lesion).save(folder / PICTURE, compress_level=1)
