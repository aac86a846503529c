"""Results under BIDS names. The case folders stay the originals, and their files are linked in."""

import json
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from BrainPrepLib import __version__
from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.formats.search import DESCRIPTION, RESULT_FILE, is_our_data_set
from BrainPrepLib.methods.core.outputs import BRAIN, INVERSE_WARP, MASK, OUTPUTS, Output, Space
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality.measures import listed_values
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import file_digest
from BrainPrepLib.study.review import database
from BrainPrepLib.study.storage.bids_names import Name, inherited
from BrainPrepLib.study.storage.copies import keep_copy
from BrainPrepLib.study.storage.records import Record

_CASES = ("sourcedata", "brainprep")
_MNI = "MNI152NLin2009aSym"
_OUTSIDE_THE_SPECIFICATION = (
    "*_biasfield.*",
    "*_xfm.*",
    "*_dwiref.*",
    "*_boldref.*",
    "*_desc-*.bval",
    "*_desc-*.bvec",
    "summary.csv",
    "report.html",
    "comparison.html",
    "*_desc-carried*_dseg.*",
)
_BESIDE_THE_CASES = ("reviews*", "failures.json", "visits.json")
# What the specification asks of some kinds of image. Nothing here names a person.
_REQUIRED_FIELDS = (
    *("EchoTime", "FlipAngle", "InversionTime", "MagneticFieldStrength", "MTState", "NumberShots", "Units"),
    *("RepetitionTimeExcitation", "RepetitionTimePreparation"),
)
_DIGEST = "SHA256"


def _holds_cases(folder: Path) -> bool:
    return (folder / database.FILE).exists() or any(folder.glob(f"[!.]*/{RESULT_FILE}"))


def cases_folder(out: Path) -> Path:
    """Where the case folders of an output folder are. Those of a study that began without BIDS stay at its top."""
    inner = out.joinpath(*_CASES)
    reviewed_on_top = (out / database.FILE).exists() and not (inner / database.FILE).exists()
    return inner if inner.is_dir() and not reviewed_on_top else out


def top_folder(cases: Path) -> Path:
    """The output folder of a `cases_folder`."""
    return cases.parents[1] if cases.parts[-2:] == _CASES else cases


def _root(folder: Path) -> Path | None:
    """The derivative data set that a case's folder is part of."""
    top = top_folder(folder.parent)
    return top if os.path.exists(f"{top}/{DESCRIPTION}") and (top != folder.parent or is_our_data_set(top)) else None


def _ignore(root: Path, *patterns: str) -> None:
    path = root / ".bidsignore"
    listed = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    if set(patterns) - set(listed):
        path.write_text("".join(f"{line}\n" for line in dict.fromkeys([*listed, *patterns])), encoding="utf-8")


def ignore_tables(out: Path, names: Sequence[str]) -> None:
    """If `out` is a derivative data set, have the validator pass these files over."""
    if is_our_data_set(out):
        _ignore(out, *names)


def start(out: Path) -> None:
    """Make `out` a derivative data set."""
    if (out / DESCRIPTION).exists() and cases_folder(out) == out and not is_our_data_set(out):
        raise InputError(f"{out}: this is another BIDS data set; write to a new folder, such as derivatives/brainprep")
    if cases_folder(out) == out and _holds_cases(out):
        _ignore(out, *_BESIDE_THE_CASES, *(_pattern(path.parent) for path in out.glob(f"[!.]*/{RESULT_FILE}")))
    else:
        out.joinpath(*_CASES).mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "BrainPrep",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "BrainPrep", "Version": __version__}],
    }
    if not (out / DESCRIPTION).exists():
        (out / DESCRIPTION).write_text(json.dumps(description, indent=1))
    _ignore(out, *_OUTSIDE_THE_SPECIFICATION)


def _pattern(folder: Path) -> str:
    return "/" + re.sub(r"[][*?\\]", "?", folder.name)


def _gradients(case: Case) -> list[Path]:
    found = [[*inherited(case.path, extension)][-1:] for extension in (".bval", ".bvec")] if case.path else []
    return [path for paths in found for path in paths] if all(found) else []


def _path(root: Path, case: Case, output: Output, template: str = _MNI) -> Path:
    assert output.bids is not None
    name, (description, suffix) = Name.of(case), output.bids
    space = {Space.SCAN: "", Space.TEMPLATE: template}.get(output.space, str(output.space))
    pairs, own = name.split(suffix or name.suffix)
    if suffix == "xfm":
        ends = [f"{name.suffix}{own}", space][:: -1 if output is INVERSE_WARP else 1]
        ending = "desc-warp_xfm.nii.gz" if description else f"xfm{Path(output.file).suffix}"
        return name.path(root, pairs, f"from-{ends[0]}_to-{ends[1]}_mode-image_{ending}")
    if suffix and name.suffix != "T1w":  # a visit's T1w and T2w would otherwise share their mask's name
        own += name.suffix
    if output.resampled_from and name.folder == "func" and not suffix:
        suffix, own = "boldref", own if name.suffix == "bold" else own + name.suffix  # it is the mean frame
    # A diffusion series is only valid with its gradients, and these are not carried into another space.
    if not suffix and name.suffix == "dwi" and (space or not _gradients(case)):
        suffix = "dwiref"
    return name.path(
        root, pairs, (f"space-{space}_" if space else "") + f"desc-{description}{own}_{suffix or name.suffix}.nii.gz"
    )


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name.split(".")[0] + ".json")


def _fields(path: Path) -> dict[str, object]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


def published_mask(folder: Path, case: Case) -> Path | None:
    return None if (root := _root(folder)) is None else _path(root, case, MASK)


def was_changed(published: Path, own: Path, *known: str) -> bool:
    """Whether a file under a BIDS name is none that was put there. In a copied study it is no link any more."""
    with suppress(OSError):
        if not published.exists() or published.samefile(own):
            return False
    return file_digest(published) not in ("", *known, file_digest(own), _fields(_sidecar(published)).get(_DIGEST))


def _template_reference(root: Path, folder: Path, record: Record) -> str:
    """A copy of the user's template inside the data set, which then stands alone."""
    path = root / _CASES[0] / f"template-{record.sha256['template'][:12]}.nii.gz"
    if not path.exists() and (source := record.settings(folder.parent).template_path) is not None:
        template = load_template(source)
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as temporary:
            write_nifti(temporary, template.volume, template.nifti_geometry)
    return f"bids::{path.relative_to(root).as_posix()}"


def _described(root: Path, folder: Path, case: Case, record: Record, output: Output) -> dict[str, object]:
    """An output's sidecar."""
    assert output.bids is not None
    (description, suffix), name = output.bids, Name.of(case)
    if measures := listed_values(record.measures, output.role):
        return {"Measures": measures, _DIGEST: record.files[output.file]}
    if suffix not in ("", "mask"):
        return {}
    fields: dict[str, object] = (
        {"Type": description.title()} if suffix else {"SkullStripped": record.options.get("strip", True)}
    )
    if not suffix:
        given = {
            key: value
            for path in (inherited(case.path, ".json") if case.path else ())
            for key, value in _fields(path).items()
        }
        fields |= {key: given[key] for key in _REQUIRED_FIELDS if key in given}
        if "task" in name.entities:
            seconds = record.frame_seconds or given.get("RepetitionTime")
            fields |= {"TaskName": name.entities["task"]} | ({"RepetitionTime": seconds} if seconds else {})
    if output.space is Space.ANCHOR and record.link is not None:
        anchor = folder if record.link.is_anchor else folder.parent / record.link.depends_on
        fields["SpatialReference"] = f"bids::{(anchor / BRAIN.file).relative_to(root).as_posix()}"
    elif output.space is Space.RIGID or (output.space is Space.TEMPLATE and "template" in record.paths):
        fields["SpatialReference"] = _template_reference(root, folder, record)
    return fields | {_DIGEST: record.files[output.file]}


def publish(folder: Path, case: Case, record: Record, before: Record | None = None) -> None:
    """If the case is part of a derivative data set, link its files in. Call it with the folder's lock.

    A copy of any file that someone has changed goes to the case's folder.
    """
    if (root := _root(folder)) is None:
        return
    if root == folder.parent:
        _ignore(root, _pattern(folder))
    for output in (output for output in OUTPUTS if output.bids):
        path, source = (
            _path(root, case, output, "template" if "template" in record.paths else _MNI),
            folder / output.file,
        )
        known = [each.files.get(output.file, "") for each in (record, before) if each is not None]
        if was_changed(path, source, *known):
            keep_copy(path, folder)
        if output.file not in record.files:
            path.unlink(missing_ok=True)
            _sidecar(path).unlink(missing_ok=True)
            if output.legend is not None:
                _sidecar(path).with_suffix(".tsv").unlink(missing_ok=True)
            continue
        _link(source, path)
        if fields := _described(root, folder, case, record, output):
            _sidecar(path).write_text(json.dumps(fields))
        if output.legend is not None:
            rows = "".join(f"{value:d}\t{name}\n" for value, (name, _) in output.legend.labels.items())
            _sidecar(path).with_suffix(".tsv").write_text(f"index\tname\n{rows}", encoding="utf-8")
        for gradients in _gradients(case) if path.name.endswith("_dwi.nii.gz") else ():
            shutil.copyfile(gradients, _sidecar(path).with_suffix(gradients.suffix))


def _link(source: Path, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        try:
            os.link(source, temporary)
        except OSError:
            shutil.copyfile(source, temporary)
