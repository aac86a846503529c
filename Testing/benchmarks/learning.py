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
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.batch import run_here, shared_engine
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.learning import learn
from BrainPrepLib.study.steps import jobs_for
from BrainPrepLib.study.worklist import Worklist

COUNT = 10


def result_of(scan, settings):
    return shared_engine().analyse(Scan(scan.with_data(scan.data.astype("f4"))), settings).preview(None)


def brainstem_cut(result):
    """Below the pons, within 14 mm of the brainstem's axis in the template."""
    mask = result.volume("mask")
    voxels = np.argwhere(mask.data)
    x, y, z = transform_points(result.to_template @ mask.voxel_to_world, voxels).T
    mask.data[tuple(voxels[(z < -50) & (np.hypot(x, (y + 36) / 1.3) < 14)].T)] = 0
    return mask


def wider(mm):
    return lambda result: offset(result.volume("mask"), mm)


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
        write_nifti(folder / f"out/{number}/mask.nii.gz", habit(result_of(scan, settings)))
    verdicts = []
    elapsed = seconds(lambda: verdicts.append(learn(folder / "out", settings, folder / "weights")))
    return Settings(settings.method, weights=verdicts[0].weights), elapsed


def tables(bench):
    humans = [[s.scan for s in bench.subjects("ixi", split)[:COUNT]] for split in ("train", bench.split)]
    rats = [list(map(rat, bench.subjects("rat_epi", split)[:COUNT])) for split in ("train", bench.split)]
    others = [
        read_volume(e.file)
        for e in bench.good_scans()
        if any(kind in e.contrast for kind in ("T2", "FLAIR", "EPI", "BOLD"))
    ][:8]
    others += [in_slices(subject.scan, "axial") for subject in bench.sets.get("OMEGA", ())[:1]]
    rows = [
        ["Habit", "Error on unseen scans, ml", "After tuning", "Minutes", "Dice on other contrasts", "After tuning"]
    ]
    for title, method, (teaching, unseen), habit in (
        ("NPP: the brainstem cut higher", "npp", humans, brainstem_cut),
        ("NPP: 1.5 mm wider", "npp", humans, wider(1.5)),
        ("Mouse method, on rats: 0.4 mm wider", "mouse", rats, wider(0.4)),
    ):
        with tempfile.TemporaryDirectory() as name:
            before = Settings(method)
            after, elapsed = tuned(Path(name), teaching, before, habit)

            def masks(scan, before=before, after=after, habit=habit):
                first = result_of(scan, before)
                return (
                    habit(first).data,
                    first.volume("mask").data,
                    resample(result_of(scan, after).volume("mask"), scan.grid, order=0).data,
                )

            errors = [
                [np.count_nonzero(m != wanted) * scan.grid.voxel_ml for m in found]
                for scan in unseen
                for wanted, *found in [masks(scan)]
            ]
            rest = (
                others
                if method == "npp"
                else [subject.scan for subject in bench.subjects("sherm", "test")] * (bench.split == "test")
            )
            overlaps = [[dice(m, wanted) for m in found] for wanted, *found in map(masks, rest)] or [[np.nan] * 2]
        figures = (
            [f"{each:.3g}" for each in np.mean(errors, axis=0)],
            [f"{each:.4f}" for each in np.mean(overlaps, axis=0)],
        )
        rows.append([title, *figures[0], f"{elapsed / 60:.1f}", *figures[1]])
        print(rows[-1], flush=True)
    yield "learning", rows
