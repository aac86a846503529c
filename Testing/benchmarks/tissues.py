"""The tissue map beside Atropos, and the intracranial space across contrasts, in thick slices and around a stroke."""

import numpy as np
from scipy import ndimage

from benchmarks import peers
from benchmarks.common import Subject, analyse
from benchmarks.patients import CONTRASTS, Series, motion_between
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.labels import FREESURFER, Tissue
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.quality.measures import LISTED
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.manifest import read_manifest

VOLUMES = {row.name: row for row in LISTED if row.output == "tissues" and row.unit == "ml"}
SCORED = (Tissue.GREY, Tissue.WHITE, Tissue.VENTRICLES)
VISITS = {
    "test": [
        [f"clinical/patient01_study1_{kind}" for kind in CONTRASTS],
        [f"follow_up/patient01_study2_{kind}" for kind in CONTRASTS],
        ["mixed/adi_T1w", "mixed/adi_T2w"],
    ],
    "val": [["mixed/ms20_FLAIR", "mixed/ms20_T1W"], [f"clinical/patient04_study1_{kind}" for kind in CONTRASTS]],
}


def with_tissues(scan):
    return analyse(scan, tissues=True).result()


def against_freesurfer(subjects, results):
    found = {"**BrainPrep**": [], "Atropos, in our mask, after N4": []}
    for subject, result in zip(subjects, results, strict=True):
        wanted, mask = FREESURFER.tissue_map(subject.labels.data), result.volume("mask").data
        ours, theirs = result.volume("tissues").data, peers.atropos(subject.scan, mask)
        found["**BrainPrep**"].append([dice(ours == tissue, wanted == tissue) for tissue in SCORED])
        # Atropos has one class of CSF. It is credited with whatever of it lies within 3 mm of the true ventricles.
        near = ndimage.binary_dilation(wanted == Tissue.VENTRICLES, iterations=3)
        theirs = np.where((theirs == Tissue.CSF) & near, Tissue.VENTRICLES, theirs)
        found["Atropos, in our mask, after N4"].append([dice(theirs == tissue, wanted == tissue) for tissue in SCORED])
    rows = [["Dice (lowest)", "Grey matter", "White matter", "Ventricles"]]
    return rows + [
        [name, *(f"{np.mean(v):.3f} ({min(v):.3f})" for v in zip(*each, strict=True))] for name, each in found.items()
    ]


def in_slices(scan, mm):
    axis = scan.grid.axis_along(2)
    data = ndimage.uniform_filter1d(scan.data, mm, axis).take(range(0, scan.data.shape[axis], mm), axis)
    return Volume(data, scan.voxel_to_world @ affine(np.where(np.arange(3) == axis, mm, 1)))


def thick_slices(subjects, results):
    rows = [["Change from 1 mm, % (largest)", *(row.title for row in VOLUMES.values())]]
    for mm in (3, 6):
        thick = [with_tissues(in_slices(subject.scan, mm)).measures for subject in subjects]
        changes = np.array(
            [[100 * (a[n] / b.measures[n] - 1) for n in VOLUMES] for a, b in zip(thick, results, strict=True)]
        )
        rows.append([f"Slices of {mm} mm", *(f"{c.mean():+.1f} ({max(c, key=abs):+.1f})" for c in changes.T)])
    return rows


def across_contrasts(bench):
    """As reported, and within the part of the head that every series of the visit covers."""
    rows = [
        [
            "",
            *(row.title for row in VOLUMES.values()),
            "Said to be incomplete",
            "Intracranial, where all were scanned",
            "Its range, %",
        ]
    ]
    for names in VISITS[bench.split]:
        visit = [Series(bench.data / f"human/{name}.nii.gz") for name in names]
        results = [with_tissues(series.scan) for series in visit]
        to_first = [np.eye(4), *(motion_between(series, visit[0]) for series in visit[1:])]
        common = []
        for result, motion in zip(results, to_first, strict=True):
            labels = result.volume("tissues")
            inside = shrink(labels.with_data(labels.data > 0), 1.5).moved(motion)
            scanned = [
                other.scan.grid.moved(move).covers(inside.grid) for other, move in zip(visit, to_first, strict=True)
            ]
            common.append(float(inside.data[np.logical_and.reduce(scanned)].sum()) * inside.grid.voxel_ml)
        for name, result, ml in zip(names, results, common, strict=True):
            cells = [f"{result.measures[key]:.0f}" for key in VOLUMES]
            spread = f"{100 * np.ptp(common) / np.mean(common):.1f}" if name == names[0] else ""
            rows.append(
                [
                    f"`{name.split('/')[1]}`",
                    *cells,
                    "yes" if result.measures["volumes_incomplete"] else "no",
                    f"{ml:.0f}",
                    spread,
                ]
            )
    return rows


def stroke_inside(data):
    scan = read_volume(data / "human/stroke/M2051_T1w.nii.gz")
    drawn = resample(read_volume(data / "human/stroke/M2051_lesion.nii.gz"), scan.grid, order=0).data > 0
    rows = [["", "Of the drawn stroke inside it, %"]]
    for name, options in {
        "The default mask": {},
        "`--intracranial`": {"intracranial": True},
        "`--intracranial --border 2`": {"intracranial": True, "border": 2},
    }.items():
        mask = analyse(scan, **options).preview(None).volume("mask").data
        rows.append([name, f"{100 * mask[drawn].mean():.1f}"])
    return rows


def tables(bench):
    mixed = read_manifest(bench.data / "mixed.csv")
    subjects = bench.sets.get("OMEGA") or [
        Subject(e) for e in mixed if e.split == "val" and "T1w" in e.contrast and e.reference
    ]
    results = [with_tissues(subject.scan) for subject in subjects]
    yield "tissues", against_freesurfer(subjects, results)
    yield "tissues-thick", thick_slices(subjects, results)
    yield "intracranial", across_contrasts(bench)
    yield "stroke-inside", stroke_inside(bench.data)
