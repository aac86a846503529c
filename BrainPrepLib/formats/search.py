"""Finding the scans in a folder, a zip or a DICOMDIR."""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats import dicom
from BrainPrepLib.formats.bruker import is_bruker_scan
from BrainPrepLib.formats.dcm2niix import converted
from BrainPrepLib.formats.dicom import Selection
from BrainPrepLib.formats.dicom_files import DicomFile, is_dicom, is_zip
from BrainPrepLib.formats.dicom_series import DicomSeries, find_series
from BrainPrepLib.formats.files import IMAGE_EXTENSIONS, RAW_EXTENSIONS, reading, split_extension

RESULT_FILE = "result.json"
_OF_A_RESULT = ("qa.png", "mask.nii.gz", "brain.nii.gz")
DESCRIPTION = "dataset_description.json"
Remark = Callable[[str], object]
_MASK_NAME = re.compile(r"(^|[_.+-])(mask|brainmask|labels?|seg|dseg|aseg|probseg)$", re.IGNORECASE)
_LESION_NAME = re.compile(r"lesion|tumou?r|(?<![a-z])roi(?![a-z])", re.IGNORECASE)
HOW_TO_GIVE_A_LESION = "To use a lesion's mask, give it with --lesion, or in a table's column 'lesion'."
_BIDS_SCANS = re.compile(r"_(T1w|T2w|FLAIR|PDw|T2starw|UNIT1|PDT2|inplaneT1|inplaneT2)$")
_BIDS_SERIES = re.compile(_BIDS_SCANS.pattern.replace("(", "(dwi|bold|cbv|"))
_PUBLISHED = re.compile(
    r"sub-.*_desc-(preproc|brain|lesion|multiplier|warp|carried)[a-zA-Z0-9]*_\w+$|template-[0-9a-f]{12}$"
)
_NEVER_DICOM = (".json", ".csv", ".tsv", ".txt", ".png", ".html", ".bval", ".bvec", ".tfm", ".sqlite")


@dataclass(frozen=True)
class Found:
    """A scan: a file, a DICOM series by its first file, or a Bruker scan by its folder."""

    path: Path
    selection: Selection = field(default_factory=Selection)
    ending: str = ""
    """What its name needs in order to differ from those of the other scans in the same file."""
    notes: tuple[str, ...] = ()


def is_bids(folder: Path) -> bool:
    return os.path.isfile(folder / DESCRIPTION)


def is_our_data_set(folder: Path) -> bool:
    """Whether BrainPrep writes BIDS derivatives here."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads((folder / DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"] == "BrainPrep")
    return False


def find_scans(
    source: Path,
    *,
    raw: bool = False,
    remark: Remark = lambda text: None,
    output: Path | None = None,
    functional: bool = False,
) -> list[Found]:
    """Every scan below a folder or a DICOMDIR, or in a zip, sorted. `remark` is told what was passed over.

    Hidden files, BrainPrep's results and masks (by their names) other than a lesion's are passed over in silence.
    Of a BIDS data set, the subjects' anatomical scans are taken, and with `functional` their diffusion and functional
    ones too. `raw` adds k-space files. `output` is where results will go.
    """
    root = source.parent if dicom.is_index(source) else source
    extensions = (*IMAGE_EXTENSIONS, *RAW_EXTENSIONS) if raw else IMAGE_EXTENSIONS
    places = [source] if is_zip(source) else []
    bids = is_bids(root) and not (output is not None and is_our_data_set(root) and output.resolve() == root.resolve())
    wanted_names, lesions = (_BIDS_SERIES if functional else _BIDS_SCANS) if bids else None, list[Path]()
    found = [] if places else list(_walk(root, extensions, places, lesions, bids=wanted_names))
    if lesions:
        more = f" and {len(lesions) - 1} more like it" if len(lesions) > 1 else ""
        remark(f"Passed over as a lesion's mask: {lesions[0].relative_to(root)}{more}. {HOW_TO_GIVE_A_LESION}")
    if dicom.is_index(source):
        found = []
    found += _dicom_scans(_series_in(places, remark, strict=is_zip(source)), remark)
    if bids:
        served = {folder for each in found for folder in each.path.parents}
        for subject in sorted(filter(Path.is_dir, root.glob("sub-*"))):
            for folder in sorted(filter(Path.is_dir, subject.glob("ses-*"))) or [subject]:
                if folder not in served:
                    remark(f"{folder.relative_to(root)} {_unserved(folder)}; name its files to process them.")
        if not functional and (runs := _runs_in(served)):
            counts = ", ".join(f"{count} {kind}" for kind, count in sorted(runs.items()))
            remark(f"Passed over: {counts}. To process them with their sessions' anatomy, use visits (--visits).")
    if not found:
        wanted = "a zip of DICOM files" if is_zip(source) else "a folder of NIfTI, DICOM or similar files"
        raise InputError(f"{source}: no scans were found in it; choose {wanted}")
    return sorted(found, key=lambda each: each.path.parts[:-1])


def _runs_in(sessions: set[Path]) -> Counter[str]:
    """The diffusion and functional scans in these folders, by their kinds."""
    own = (folder for folder in sessions if folder.name.startswith(("sub-", "ses-")))
    names = (path.name for folder in own for kind in ("func", "dwi") for path in folder.glob(f"{kind}/[!.]*.nii*"))
    return Counter(found[1] for name in names if (found := _BIDS_SERIES.search(split_extension(name)[0])))


def _unserved(folder: Path) -> str:
    kinds = sorted({split_extension(path.name)[0].rpartition("_")[2] for path in folder.glob("*/*.nii*")})
    return f"has {'only ' + ', '.join(kinds) if kinds else 'no scan'}, and was passed over"


def find_images(folder: Path) -> list[Path]:
    """The path of each scan that `find_scans` finds."""
    return list(dict.fromkeys(found.path for found in find_scans(folder)))


def scans_in_file(path: Path) -> list[Found]:
    """One scan, unless the file is Philips's kind that holds several echoes."""
    with suppress(InputError), reading(path):  # reading it will say what is wrong
        extension = split_extension(path.name)[1]
        if extension == ".par":
            return _by_image(Found(path), dicom.par_rec_sources(path))
        if not extension and is_dicom(path):
            return _scans_of(dicom.series_at(path, Selection()), Found(path))
    return [Found(path)]


def _by_image(found: Found, sources: Sequence[DicomFile]) -> list[Found]:
    with suppress(InputError), converted(sources, only_list=True) as listed:
        further = range(1, len(listed.scans))
        return [found] + [
            replace(found, selection=replace(found.selection, image=n), ending=f"{found.ending}_{n + 1}")
            for n in further
        ]
    return [found]


def _scans_of(series: DicomSeries, found: Found) -> list[Found]:
    return [found] if series.first.frames == 1 else _by_image(found, series.sources)


def _series_in(places: Sequence[Path], remark: Remark, *, strict: bool) -> list[DicomSeries]:
    """A zip's series count only if they do not also lie unpacked beside it."""
    found = find_series(place for place in places if not is_zip(place))
    for place in filter(is_zip, places):
        try:
            with reading(place):
                known = {series.key for series in found}
                found += [series for series in find_series([place]) if series.key not in known]
        except InputError as error:
            if strict:
                raise
            remark(f"Passed over: {error}.")
    return found


def _dicom_scans(every: Sequence[DicomSeries], remark: Remark) -> Iterator[Found]:
    scans = [series for series in every if not series.passed_over_as]
    taken, pictures = {series.first.series for series in scans}, Counter[str]()
    left: dict[str, dict[int, str]] = defaultdict(dict)
    for series in (series for series in every if series.passed_over_as):
        first = series.first
        pictures[first.series] += len(series.headers)
        count = "one picture" if pictures[first.series] == 1 else f"{pictures[first.series]} pictures"
        part = f"{count} of " if first.series in taken else ""
        left[first.study][first.number] = f"{part}series {first.number} ({series.passed_over_as})"
    notes = {study: f"Left out of this study: {', '.join(kinds.values())}." for study, kinds in left.items()}
    for study in notes.keys() - {series.first.study for series in scans}:
        place = next(series.places[0] for series in every if series.first.study == study)
        remark(f"{place}: {notes[study]}")
    for series in scans:
        first = series.first
        found = Found(first.source.path, notes=(notes[first.study],) if first.study in notes else ())
        if first.source.member:
            alone = sum(other.first.source.path == first.source.path for other in scans) == 1
            found = replace(found, selection=Selection(series=series.key), ending="" if alone else f"_{first.number}")
        else:
            folders = {*series.places, *(series.phase.places if series.phase else ())} - {found.path.parent}
            found = replace(found, selection=Selection(tuple(sorted(folders))))
        yield from _scans_of(series, found)


def _walk(
    root: Path, extensions: tuple[str, ...], places: list[Path], lesions: list[Path], *, bids: re.Pattern[str] | None
) -> Iterator[Found]:
    """Image files and Bruker scans. Zips and folders of DICOM files go to `places`, and lesion masks to `lesions`."""
    visited, waiting = set(), [root]
    ours: list[Path] = []
    while waiting:
        here = waiting.pop()
        try:
            status, (children, names) = os.stat(here), _contents(here)
        except OSError:
            continue
        is_result = RESULT_FILE in names and any(name in names for name in _OF_A_RESULT)
        if is_result or (status.st_ino and (status.st_dev, status.st_ino) in visited):
            continue
        ours += [here] if DESCRIPTION in names and not bids and is_our_data_set(here) else []
        visited.add((status.st_dev, status.st_ino))
        if "acqp" in names and is_bruker_scan(here):
            yield Found(here)
            continue
        top = bids and here == root
        children = [c for c in children if c.startswith("sub-") or not (top or c.startswith("."))]
        if children and _is_result(f"{here}/{children[0]}"):  # then most are, and asking is quicker than listing each
            children = [child for child in children if not _is_result(f"{here}/{child}")]
        waiting += [here / child for child in sorted(children, reverse=True)]
        lower = {name.lower() for name in names}
        others = []
        for name in sorted(names):
            stem, extension = split_extension(name)
            if name.startswith(".") or _is_half_of_pair(stem.lower(), extension, lower):
                continue
            if ours and _PUBLISHED.match(stem) and any(map(here.is_relative_to, ours)):
                continue
            if extension not in extensions or (extension == ".img" and is_dicom(here / name)):
                others.append(name)
            elif (bids.search(stem) and "_part-phase" not in stem) if bids else not _MASK_NAME.search(stem):
                yield from scans_in_file(here / name) if extension == ".par" else [Found(here / name)]
            elif _LESION_NAME.search(stem):
                lesions.append(here / name)
        if others and not bids:
            places += [here / name for name in others if is_zip(here / name)]
            if any(not name.lower().endswith(_NEVER_DICOM) and is_dicom(here / name) for name in others):
                places.append(here)


def _contents(folder: Path) -> tuple[list[str], list[str]]:
    """The names of its folders, and of all else."""
    children: list[str] = []
    names: list[str] = []
    with os.scandir(folder) as entries:
        for entry in entries:
            is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
            (children if is_folder else names).append(entry.name)
    return children, names


def _is_result(folder: str) -> bool:
    return os.access(f"{folder}/{RESULT_FILE}", os.F_OK) and os.access(f"{folder}/{_OF_A_RESULT[0]}", os.F_OK)


def _is_half_of_pair(stem: str, extension: str, names: set[str]) -> bool:
    if extension.startswith(".img"):
        return bool({f"{stem}.hdr", f"{stem}.hdr.gz"} & names)
    return extension == ".hdr" and f"{stem}.cfl" in names
