"""Results under BIDS names. The case folders stay the originals, in `sourcedata/brainprep`."""

import json
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import split_extension
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.records import Record

_CASES = ("sourcedata", "brainprep")
_DESCRIPTION = "dataset_description.json"
_ANATOMICAL = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "UNIT1", "PDT2", "inplaneT1", "inplaneT2", "angio")
_FOLDERS = dict.fromkeys(_ANATOMICAL, "anat") | {"bold": "func", "boldref": "func", "sbref": "func", "dwi": "dwi"}
# The entities that a mask and an image of each kind may both have, in their order.
_ENTITIES = {
    "anat": ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "part"),
    "func": ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    "dwi": ("sub", "ses", "acq", "rec", "dir", "run", "part"),
}
_OUTSIDE_THE_SPECIFICATION = ("*_biasfield.*", "*_xfm.*", "*_dwiref.*", "summary.csv", "report.html")
_REQUIRED_FIELDS = ("EchoTime",)


def cases_folder(out: Path) -> Path:
    """Where the case folders of an output folder are."""
    inner = out.joinpath(*_CASES)
    return inner if inner.is_dir() else out


def start(out: Path) -> Path:
    """Make `out` a derivative data set. Returns its `cases_folder`."""
    if (out / _DESCRIPTION).exists() and cases_folder(out) == out:
        raise InputError(f"{out}: this is another BIDS data set; write to a new folder, such as derivatives/brainprep")
    out.joinpath(*_CASES).mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "BrainPrep",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "BrainPrep", "Version": __version__}],
    }
    if not (out / _DESCRIPTION).exists():
        (out / _DESCRIPTION).write_text(json.dumps(description, indent=1))
    ignore = out / ".bidsignore"
    listed = ignore.read_text().splitlines() if ignore.exists() else []
    ignore.write_text("".join(f"{line}\n" for line in dict.fromkeys([*listed, *_OUTSIDE_THE_SPECIFICATION])))
    return cases_folder(out)


@dataclass(frozen=True)
class _Name:
    """An input's place in BIDS."""

    entities: dict[str, str]
    suffix: str
    description: str = ""
    """What its own `desc-`, `space-` and the like said, which each output's description takes in."""

    @classmethod
    def of(cls, case: Case) -> "_Name":
        stem = "" if case.path is None else split_extension(case.path.name)[0]
        if re.fullmatch(r"sub-[a-zA-Z0-9]+(_[a-z]+-[a-zA-Z0-9]+)*_[a-zA-Z0-9]+", stem) and stem == case.name:
            *pairs, suffix = stem.split("_")
            given = dict(pair.split("-") for pair in pairs)
            kept = {key: given.pop(key) for key in _ENTITIES[_FOLDERS.get(suffix, "anat")] if key in given}
            if suffix in _FOLDERS and ("task" in kept or _FOLDERS[suffix] != "func"):
                rest = "".join(f"{'' if key == 'desc' else key.title()}{value.title()}" for key, value in given.items())
                return cls(kept, suffix, rest)
        # Other characters become their codes, so that distinct names stay distinct.
        return cls({"sub": re.sub(r"[^a-zA-Z0-9]", lambda found: f"x{ord(found[0]):x}", case.name)}, "T1w")

    def path(self, root: Path, ending: str) -> Path:
        pairs = [f"{key}-{value}" for key, value in self.entities.items()]
        levels = [pair for pair in pairs if pair.startswith(("sub-", "ses-"))]
        return root.joinpath(*levels, _FOLDERS[self.suffix], "_".join([*pairs, ending]))


def _outputs(name: _Name, case: Case, record: Record, frame_seconds: float) -> dict[str, tuple[str, dict[str, object]]]:
    """For each of a result's files: the end of its BIDS name, and its sidecar."""
    suffix, own = name.suffix, name.description
    space = "template" if "template" in record["settings"]["paths"] else "MNI152NLin2009aSym"
    kind = own + ("" if suffix == "T1w" else suffix)  # a visit's T1w and T2w would otherwise share their mask's name
    image: dict[str, object] = {"SkullStripped": record["settings"]["options"].get("strip", True)}
    if "task" in name.entities:
        image |= {"TaskName": name.entities["task"]} | ({"RepetitionTime": frame_seconds} if frame_seconds else {})
    image |= _inherited(case)
    moved = image | (
        {"SpatialReference": record["settings"]["paths"]["template"]["relative"]} if space == "template" else {}
    )
    # A diffusion series is only valid with its gradients, and these are not carried into another space.
    native = "dwiref" if suffix == "dwi" and not _gradients(case) else suffix
    return {
        "mask.nii.gz": (f"desc-brain{kind}_mask.nii.gz", {"Type": "Brain"}),
        "lesion.nii.gz": (f"desc-lesion{kind}_mask.nii.gz", {"Type": "Lesion"}),
        "brain.nii.gz": (f"desc-preproc{own}_{native}.nii.gz", image),
        "field.nii.gz": (f"desc-multiplier{kind}_biasfield.nii.gz", {}),
        "registered.nii.gz": (
            f"space-{space}_desc-preproc{own}_{'dwiref' if suffix == 'dwi' else suffix}.nii.gz",
            moved,
        ),
        "to_template.tfm": (f"from-{suffix}{own}_to-{space}_mode-image_xfm.tfm", {}),
    }


def _beside(case: Case, extension: str) -> Path | None:
    path = None if case.path is None else case.path.with_name(split_extension(case.path.name)[0] + extension)
    return path if path is not None and path.is_file() else None


def _gradients(case: Case) -> list[Path]:
    found = [_beside(case, extension) for extension in (".bval", ".bvec")]
    return [path for path in found if path is not None] if all(found) else []


def _inherited(case: Case) -> dict[str, object]:
    """What the specification asks of some kinds of image, from the input's sidecar. Nothing in it names a person."""
    with suppress(OSError, ValueError, TypeError):
        fields = json.loads((_beside(case, ".json") or Path()).read_bytes())
        return {key: fields[key] for key in _REQUIRED_FIELDS if key in fields}
    return {}


def publish(folder: Path, case: Case, record: Record) -> None:
    """If the case is part of a derivative data set, link its files in."""
    if folder.parent.parts[-2:] != _CASES or not (folder.parents[2] / _DESCRIPTION).exists():
        return
    name = _Name.of(case)
    for source, (ending, fields) in _outputs(name, case, record, record.get("frame_seconds", 0.0)).items():
        path = name.path(folder.parents[2], ending)
        path.parent.mkdir(parents=True, exist_ok=True)
        sidecar = path.with_name(path.name.split(".")[0] + ".json")
        if source not in record["files"]:
            path.unlink(missing_ok=True)
            sidecar.unlink(missing_ok=True)
            continue
        partial = path.with_name(f".{path.name}")
        partial.unlink(missing_ok=True)
        try:
            os.link(folder / source, partial)
        except OSError:
            shutil.copyfile(folder / source, partial)
        os.replace(partial, path)
        partial.unlink(missing_ok=True)  # renaming onto another link of the same file leaves both
        if fields:
            sidecar.write_text(json.dumps(fields))
        for gradients in _gradients(case) if ending.endswith("_dwi.nii.gz") else ():
            shutil.copyfile(gradients, sidecar.with_suffix(gradients.suffix))
