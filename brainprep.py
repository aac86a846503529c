"""BrainPrep's Python interface. What is named in `__all__` is kept stable; `BrainPrepLib` is not.

import brainprep
result = brainprep.process("T1.nii.gz", output="out", lam=0.1)
print(result.status, result.flags, result.brain_ml)
result.mask.to_filename("mask.nii.gz")
"""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import nibabel as nib

from BrainPrepLib import __version__, resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods import result as _internal
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.conservation import mean_significance
from BrainPrepLib.study import records, store
from BrainPrepLib.study.batch import shared_engine
from BrainPrepLib.study.cases import COMPANIONS, Case, load_scan
from BrainPrepLib.study.scoring import scored
from BrainPrepLib.study.worklist import Worklist

__all__ = ["SAMPLE", "BrainPrepError", "Result", "__version__", "load", "mean_significance", "process"]

SAMPLE = resources.SAMPLE
"""The path of the Colin27 head."""

_PathLike = str | os.PathLike[str]


class Result:
    """One processed scan. Images are nibabel images in RAS mm, or None where the method makes none."""

    def __init__(self, result: _internal.Result, folder: Path | None) -> None:
        self._result = result
        self.folder: Path | None = folder
        self.status: str = result.status
        self.flags: list[str] = list(result.flags)
        self.brain_ml: float = result.measures["brain_ml"]
        self.metrics: dict[str, float] = dict(result.metrics)
        self.to_template: Array | None = result.to_template

    def _image(self, name: str) -> nib.Nifti1Image | None:
        volume = self._result.volume(name)
        return None if volume is None else nib.Nifti1Image(volume.data, volume.voxel_to_world)

    mask = property(lambda self: self._image("mask"))
    brain = property(lambda self: self._image("brain"))
    field = property(lambda self: self._image("field"))
    phase = property(lambda self: self._image("phase"))
    registered = property(lambda self: self._image("registered"))


def process(
    scan: _PathLike,
    *,
    output: _PathLike | None = None,
    method: str = "npp",
    device: str = "auto",
    template: _PathLike | None = None,
    weights: _PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Process one scan and, given `output`, write its folder there as `brainprep run` does.

    `options` are the method's, and the files that go with the scan, under their names in
    docs/command-line.md: `lam=1.0`, `register=False`, `reference="mask.nii.gz"`. An accepted or
    edited result is replaced only with `overwrite`. Raises `BrainPrepError` for bad input.
    """
    files = {role: options.pop(role) for role in COMPANIONS if role in options}
    case = Case.of(Path(scan), **{role: Path(path) for role, path in files.items() if path is not None})
    settings = Settings(
        method, options, device, *(None if path is None else Path(path) for path in (template, weights))
    )
    loaded = load_scan(case, settings)
    result = scored(shared_engine().analyse(loaded, settings).result(), case.companions)
    if output is None:
        return Result(result, None)
    worklist = Worklist(Path(output), [case])
    item = worklist.items[0]
    if item.record and (item.record["edited"] or item.review.protects) and not overwrite:
        raise BrainPrepError(
            f"{item.case.name} was accepted, tuned or edited by a reviewer; pass overwrite=True to replace it"
        )
    store.write_result(worklist.out, item.case, loaded, result, records.fingerprint(case, settings))
    worklist.replaced(item)
    worklist.save_failures()
    store.tidy(worklist.out)
    return Result(result, worklist.out / item.case.name)


def load(folder: _PathLike) -> Result:
    """Read a case's folder back."""
    record = records.read_record(Path(folder))
    if record is None:
        raise BrainPrepError(f"{folder}: there is no result here; give a case's folder, which holds result.json")
    return Result(store.read_result(Path(folder), record), Path(folder))


if __name__ == "__main__":
    from BrainPrepLib.cli.main import main

    sys.exit(main())
