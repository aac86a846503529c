"""Results under BIDS names. The case folders stay the originals, in `sourcedata/brainprep`."""

import json
import os
import re
import shutil
from pathlib import Path

from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.files import split_extension
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.records import Record

_CASES = ("sourcedata", "brainprep")
_DESCRIPTION = "dataset_description.json"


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
        # The specification has no names yet for fields and transforms.
        (out / ".bidsignore").write_text("*_biasfield.*\n*_xfm.*\nsummary.csv\nreport.html\n")
    return cases_folder(out)


def _entities(case: Case) -> tuple[list[str], str]:
    stem = "" if case.path is None else split_extension(case.path.name)[0]
    if re.fullmatch(r"sub-[a-zA-Z0-9]+(_[a-z]+-[a-zA-Z0-9]+)*_[a-zA-Z0-9]+", stem) and stem == case.name:
        *entities, suffix = stem.split("_")
        return entities, suffix
    # Other characters become their codes, so that distinct names stay distinct.
    return ["sub-" + re.sub(r"[^a-zA-Z0-9]", lambda found: f"x{ord(found[0]):x}", case.name)], "T1w"


def publish(folder: Path, case: Case, record: Record) -> None:
    """If the case is part of a derivative data set, link its files in."""
    if folder.parent.parts[-2:] != _CASES or not (folder.parents[2] / _DESCRIPTION).exists():
        return
    entities, suffix = _entities(case)
    levels = [entity for entity in entities if entity.startswith(("sub-", "ses-"))]
    target = folder.parents[2].joinpath(*levels, "func" if suffix == "bold" else "anat")
    target.mkdir(parents=True, exist_ok=True)
    space = "template" if "template" in record["settings"]["paths"] else "MNI152NLin2009aSym"
    # A visit's T1w and T2w would otherwise share their mask's name.
    kind = "" if suffix == "T1w" else suffix
    stripped = {"SkullStripped": record["settings"]["options"].get("strip", True)}
    names: dict[str, tuple[str, dict[str, object]]] = {
        "mask.nii.gz": (f"desc-brain{kind}_mask.nii.gz", {"Type": "Brain"}),
        "brain.nii.gz": (f"desc-preproc_{suffix}.nii.gz", stripped),
        "field.nii.gz": (f"desc-multiplier{kind}_biasfield.nii.gz", {}),
        "registered.nii.gz": (f"space-{space}_desc-preproc_{suffix}.nii.gz", stripped),
        "to_template.tfm": (f"from-{suffix}_to-{space}_mode-image_xfm.tfm", {}),
    }
    for source, (ending, fields) in names.items():
        path = target / "_".join([*entities, ending])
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
