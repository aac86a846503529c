"""Whether weights that are tuned on ten corrected masks take up a site's habit, and keep what they knew."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.clinical import in_slices
from benchmarks.common import seconds
from BrainPrepLib.formats.arrays import read_array
from BrainPrepLib.formats.files import RAW_EXTENSIONS, read_volume
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.morphology import offset
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.exchange.finetune import learn
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.study.run.batch import run_here, shared_engine
from BrainPrepLib.study.run.jobs import jobs_for

COUNT = 10


def analysed(scan, settings):
    return shared_engine().analyse(Scan(scan.with_data(scan.data.astype("f4"))), settings)


def mask_of(analysis):
    return analysis.preview(None).volume("mask")


def brainstem_cut(analysis):
    """Below the pons, within 14 mm of the brainstem's axis in the template."""
    result = analysis.preview(None)
    mask = result.volume("mask")
    voxels = np.argwhere(mask.data)
    x, y, z = transform_points(result.to_template @ mask.voxel_to_world, voxels).T
    mask.data[tuple(voxels[(z < -50) & (np.hypot(x, (y + 36) / 1.3) < 14)].T)] = 0
    return mask


def wider(mm):
    """In true millimetres: the rats' headers give ten times their size."""
    return lambda analysis: offset(mask_of(analysis), mm / analysis.finding.millimetres)


HABITS = (
    ("NPP: the brainstem cut higher", "npp", brainstem_cut),
    ("NPP: 1.5 mm wider", "npp", wider(1.5)),
    ("Mouse method, on rats: 0.4 mm wider", "mouse", wider(0.4)),
)


def rat(subject):
    entry = subject.entry
    is_array = entry.file.suffix in RAW_EXTENSIONS
    return read_volume(entry.reference).with_data(read_array(entry.file)[0]) if is_array else subject.scan


def tuned(folder, scans, settings, habit):
    for number, scan in enumerate(scans):
        write_nifti(folder / f"{number}.nii", scan.with_data(scan.data.astype("f4")))
    worklist = Worklist(folder / "out", [Case.of(path) for path in sorted(folder.glob("*.nii"))])
    assert not any(job.error for job in run_here(jobs_for(worklist, settings, overwrite=False)))
    for number, scan in enumerate(scans):
        write_nifti(folder / f"out/{number}/mask.nii.gz", habit(analysed(scan, settings)))
    verdicts = []
    elapsed = seconds(lambda: verdicts.append(learn(folder / "out", settings, folder / "weights")))
    return Settings(settings.method, weights=verdicts[0].weights), elapsed


def scores(scan, tuned_settings, habit):
    """Against the habit, before and after tuning: the errors in true ml, and the Dice."""
    first = analysed(scan, Settings(tuned_settings.method))
    wanted, ml = habit(first).data, scan.grid.voxel_ml * first.finding.millimetres**3
    masks = [mask_of(each).data for each in (first, analysed(scan, tuned_settings))]
    return [np.count_nonzero(mask != wanted) * ml for mask in masks], [dice(mask, wanted) for mask in masks]


def tables(bench):
    humans = [[s.scan for s in bench.subjects("ixi", split)[:COUNT]] for split in ("train", bench.split)]
    rats = [list(map(rat, bench.subjects("rat_epi", split)[:COUNT])) for split in ("train", bench.split)]
    others = [
        read_volume(e.file)
        for e in bench.good_scans()
        if any(kind in e.contrast for kind in ("T2", "FLAIR", "EPI", "BOLD"))
    ][:8]
    others += [in_slices(subject.scan, "axial") for subject in bench.sets.get("OMEGA", ())[:1]]
    scans = {"npp": (*humans, others), "mouse": (*rats, [s.scan for s in bench.subjects("sherm", bench.split)])}
    rows = [
        [
            "SurfaceOffset",
            "Error on unseen scans, ml",
            "After tuning",
            "Minutes",
            "Dice on other contrasts",
            "After tuning",
        ]
    ]
    for title, method, habit in HABITS:
        teaching, unseen, rest = scans[method]
        with tempfile.TemporaryDirectory() as name:
            after, elapsed = tuned(Path(name), teaching, Settings(method), habit)
            errors = np.mean([scores(scan, after, habit)[0] for scan in unseen], axis=0)
            overlaps = np.mean([scores(scan, after, habit)[1] for scan in rest] or [[np.nan] * 2], axis=0)
        rows.append([title, *(f"{ml:.3g}" for ml in errors), f"{elapsed / 60:.1f}", *(f"{d:.4f}" for d in overlaps)])
        print(rows[-1], flush=True)
    yield "learning", rows
