"""Whether a hospital's export is grouped rightly or names its guess, in many layouts; and how long listing takes."""

import contextlib
import io
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from hospital import write_dicom

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.tables import write_table
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Grid, Volume
from support import ball, record, rows, run, save

DATES = {1: "20200110", 2: "20200124", 3: "20200305"}
EXTRAS = ("SUB", "lesion", "CT", "neck", "slab")
"""None of these may be an anchor beside a whole head, or a patient's baseline."""


@dataclass(frozen=True)
class Series:
    patient: int
    visit: int
    name: str
    volume: Volume


def study(data):
    """Patient 1 has a slab, then two whole visits with extra series. Patient 2 has a CT, and then an MRI."""

    def read(name):
        return shrink(read_volume(data / "human" / name), 2.0)

    t1, later = read("clinical/patient01_study1_T1W.nii.gz"), read("follow_up/patient01_study2_T1W.nii.gz")
    centre, other = t1.grid.centre, read("mixed/adi_T1w.nii.gz")
    spot = ball(later.data.shape, 14, spacing=later.grid.spacing)
    bottom = resample(other, Grid.centred((90, 100, 70), [2, 2, 0.4], other.grid.centre - [0, 0, 85]))
    neck = Volume(bottom.data, Grid.centred((90, 100, 70), 2.0, other.grid.centre - [0, 0, 170]).voxel_to_world)
    return [
        Series(1, 1, "slab", resample(t1, Grid.centred((90, 90, 12), [2, 2, 3], centre))),
        Series(1, 2, "T1", t1),
        Series(1, 2, "FLAIR", read("clinical/patient01_study1_FLAIR.nii.gz")),
        Series(1, 3, "T1", later),
        Series(1, 3, "FLAIR", read("follow_up/patient01_study2_FLAIR.nii.gz")),
        Series(1, 3, "SUB", later.with_data(later.data * spot / 2)),
        Series(1, 3, "lesion", later.with_data(spot)),
        Series(2, 1, "CT", read("mixed/ge_CT.nii.gz")),
        Series(2, 2, "T1", other),
        Series(2, 2, "T2", read("mixed/adi_T2w.nii.gz")),
        Series(2, 2, "neck", neck),
    ]


def as_files(pattern, visits=("visit1", "visit2", "visit3"), patients=("anna", "bert"), table=None):
    """`table` gives the cells of a series' row, if the study comes with a table."""

    def write(folder, series, files):
        paths = {}
        for each in series:
            name = pattern.format(p=patients[each.patient - 1], v=visits[each.visit - 1], s=each.name)
            paths[path := folder / f"{name}.nii"] = each
            path.parent.mkdir(parents=True, exist_ok=True)
            os.link(files[id(each)], path)
        if table is None:
            return folder, paths
        cells = [{"file": path, **table(each)} for path, each in reversed(paths.items())]
        write_table(folder / "table.csv", list(cells[0]), cells)
        return folder / "table.csv", paths

    return write


def as_dicom(pattern, tags=lambda each: {}):
    def write(folder, series, files):
        paths = {}
        for number, each in enumerate(series, 1):
            own = {"PatientID": f"MRN{each.patient}771", "study": f"1.2.{each.patient}.{each.visit}"}
            own |= {"date": DATES[each.visit], "Modality": "CT" if each.name == "CT" else "MR"}
            own |= {"ImageType": ["DERIVED", "PRIMARY", "SUB"]} if each.name == "SUB" else {}
            place = folder / pattern.format(p=each.patient, v=each.visit, n=number)
            write_dicom(place, each.volume, number=number, **own | tags(each))
            paths[place / f"{number}_000.dcm"] = each
        return folder, paths

    return write


LAYOUTS = {
    "DICOM, a folder a series": as_dicom("PA{p}/ST{v}/SE{n}"),
    "DICOM, all in one folder": as_dicom("all"),
    "DICOM, one ID with two birth dates": as_dicom(
        "{n}", lambda each: {"PatientID": "A771", "PatientBirthDate": f"19{each.patient}50101"}
    ),
    "DICOM, every ID is ANONYMOUS": as_dicom("{n}", lambda each: {"PatientID": "ANONYMOUS"}),
    "DICOM, one visit has no date": as_dicom("{n}", lambda each: {"date": ""} if each.visit == 1 else {}),
    "DICOM, all dates alike": as_dicom("{n}", lambda each: {"date": "20000101"}),
    "patient/visit1": as_files("{p}/{v}/{s}"),
    "1001/M0": as_files("{p}/{v}/{s}", ("M0", "M6", "M12"), ("1001", "1002")),
    "below sub-study": as_files("sub-study/{p}/{v}/{s}"),
    "day3, week2, month1": as_files("{p}/{v}/{s}", ("day3", "week2", "month1")),
    "BL, 6mo, 12mo": as_files("{p}/{v}/{s}", ("BL", "6mo", "12mo")),
    "Screening, Baseline, Week 4": as_files("{p}/{v}/{s}", ("Screening", "Baseline", "Week 4")),
    "pre, post, followup": as_files("{p}/{v}/{s}", ("pre", "post", "followup")),
    "Day -7, Day -1, Day 2": as_files("{p}/{v}/{s}", ("Day -7", "Day -1", "Day 2")),
    "dates, the year first": as_files("{p}/{v}/{s}", tuple(DATES.values())),
    "dates, the day first": as_files("{p}/{v}/{s}", ("24.01.2020", "05.03.2020", "01.04.2020")),
    "accession numbers": as_files("{p}/{v}/{s}", ("K9021", "E4410", "R1877")),
    "visit/patient": as_files("{v}/{p}/{s}"),
    "patient_visit/": as_files("{p}_{v}/{s}"),
    "all files in one folder": as_files("{p}_{v}_{s}"),
    "BIDS names with +": as_files("sub-{p}/ses-{v}/anat/sub-{p}_ses-{v}_{s}", ("1", "2", "10"), ("a+1", "a+2")),
    "table with subject and date": as_files(
        "{p}{v}{s}",
        table=lambda each: {"Subject": f"S{each.patient}", "Date": DATES[each.visit]},
    ),
    "table with blank patients": as_files(
        "x{p}{v}/{s}",
        table=lambda each: {"patient": f"S{each.patient}" * (each.name == "T1"), "visit": f"V{each.visit}"},
    ),
    "table with order": as_files(
        "{p}{v}{s}", table=lambda each: {"patient": each.patient, "visit": "zyx"[each.visit - 1], "order": each.visit}
    ),
}
PROCESSED = ("DICOM, a folder a series", "1001/M0")


def quietly(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        return run(*arguments)


def verdict(table, paths, folder):
    """Each pair of series that is wrongly together, apart or ordered must have a guess on one of its rows."""
    found = [(paths[folder / row["file"]], row) for row in table]
    wrong = []
    for (a, first), (b, second) in itertools.combinations(found, 2):
        truth = a.patient == b.patient and (np.sign(a.visit - b.visit),)
        given = first["patient"] == second["patient"] and (np.sign(int(first["order"]) - int(second["order"])),)
        if truth != given:
            wrong.append(bool(first["guesses"] or second["guesses"]))
    if len(found) < len(paths) or not all(wrong):
        return "**wrong in silence**"
    return (
        "wrong, and names its guess"
        if wrong
        else "right, and names a guess"
        if any(row["guesses"] for row in table)
        else "right"
    )


def after_a_run(source, paths, out):
    """What became of each extra series, and whether the whole heads lead."""
    quietly("run", source, "-o", out, "--visits", "--voxel-size", 3)
    table = {
        paths[Path(row["input"])].name + str(paths[Path(row["input"])].patient): row
        for row in rows(out / "summary.csv")
    }
    kinds = {row["case"]: paths[Path(row["input"])].name for row in rows(out / "summary.csv")}
    links = [record(out / name).get("visit") for name in kinds if (out / name).exists()]
    bases = {kinds[link["rests_on"]] for link in links if link and link["rests_on"] and link["to_base"]}
    heads = [row["status"] for row in rows(out / "summary.csv") if kinds[row["case"]] not in EXTRAS]
    extras = [next(row["status"] for name, row in table.items() if name.startswith(extra)) for extra in EXTRAS]
    return [", ".join(sorted(bases)), f"{heads.count('ok')} of {len(heads)}", *extras]


def mirrors(data, folder):
    """Pairs of real series, as they are and with the second mirrored."""
    pairs = [
        ("clinical/patient01_study1_T1W", "clinical/patient01_study1_FLAIR"),
        ("clinical/patient01_study1_FLAIR", "clinical/patient01_study1_FLAIR"),
        ("follow_up/patient01_study2_T1W", "follow_up/patient01_study2_T2W"),
        ("clinical/patient01_study1_FLAIR", "follow_up/patient01_study2_FLAIR"),
        ("mixed/adi_T1w", "mixed/adi_T2w"),
    ]
    flagged = {False: 0, True: 0}
    for number, (first, second) in enumerate(pairs):
        anchor, other = (read_volume(data / f"human/{name}.nii.gz") for name in (first, second))
        flip = affine([-1, 1, 1], [2 * other.grid.centre[0], 0, 0])
        cells = [
            {"file": save(volume, folder / f"{number}/{name}.nii"), "patient": "p", "visit": "v", "role": role}
            for name, volume, role in (
                ("a", anchor, "anchor"),
                ("plain", other, ""),
                ("mirrored", other.moved(flip), ""),
            )
        ]
        write_table(folder / "pair.csv", list(cells[0]), cells)
        quietly("run", folder / "pair.csv", "-o", folder / f"{number}/out", "--voxel-size", 3)
        for is_mirrored, name in ((False, "plain"), (True, "mirrored")):
            flagged[is_mirrored] += "mirrored" in record(folder / f"{number}/out" / name)["flag_codes"]
    return [
        ["", "Flagged as mirrored"],
        ["As they are", f"{flagged[False]} of {len(pairs)}"],
        ["Mirrored", f"{flagged[True]} of {len(pairs)}"],
    ]


def listing_seconds(data, folder, patients, visits):
    """As a whole process, with a full-sized compressed scan in each visit."""
    scan = shutil.copy(data / "human/clinical/patient01_study1_T1W.nii.gz", folder)
    for patient, visit in itertools.product(range(patients), range(visits)):
        (place := folder / f"in/p{patient}/visit{visit}").mkdir(parents=True)
        os.link(scan, place / "T1.nii.gz")
    started = time.perf_counter()
    command = [sys.executable, "-m", "brainprep", "list", folder / "in", "-o", folder / "cases.csv"]
    subprocess.run(command, check=True, capture_output=True)
    return f"{time.perf_counter() - started:.1f}"


def tables(bench):
    series = study(bench.data)
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        files = {id(each): save(each.volume, top / f"files/{n}.nii") for n, each in enumerate(series)}
        listed, processed = [["Layout", "Grouping"]], [["Layout", "Others depend on", "Heads ok", *EXTRAS]]
        for number, (title, write) in enumerate(LAYOUTS.items()):
            folder = top / f"layout{number}x"
            source, paths = write(folder / "in", series, files)
            assert quietly("list", source, "-o", folder / "cases.csv") == 0
            listed.append([title, verdict(rows(folder / "cases.csv"), paths, folder)])
            if title in PROCESSED:
                processed.append([title, *after_a_run(source, paths, folder / "out")])
        yield "grouping", listed
        yield "grouping runs", processed
        yield "mirrors", mirrors(bench.data, top / "mirrors")
    times = [["", "Seconds to list"]]
    for patients, visits in ((2500, 2), (1, 1200)):
        with tempfile.TemporaryDirectory() as name:
            title = f"{patients * visits:,} visits of {patients:,} patient{'s' * (patients > 1)}"
            times.append([title, listing_seconds(bench.data, Path(name), patients, visits)])
    yield "listing", times
