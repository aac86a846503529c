"""The mouse method beside Otsu's threshold, and the paper's claim that masking helps registration."""

import numpy as np
import SimpleITK as sitk
from PIL import Image

from benchmarks import peers
from benchmarks.common import OUTPUT, analyse, mask_of
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.arrays import read_array
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, nearest_similarity
from BrainPrepLib.imaging.morphology import close, grow, largest_component, moments
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.measures.conservation import volume_conservation
from BrainPrepLib.methods.mouse.conditioning import true_unit
from BrainPrepLib.methods.registration.refine import AffineRefiner, flattened
from BrainPrepLib.methods.registration.templates import Template
from BrainPrepLib.quality import pictures
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.study.run.batch import shared_engine

SWAPS = [affine(np.roll(np.eye(3), shift, axis=0)) for shift in (1, 2)]


def tables(bench):
    def paired(folder):
        return [(s.scan, read_volume(s.entry.reference).data > 0.5) for s in bench.subjects(folder, bench.split)]

    rats = [
        (
            Volume(read_array(s.entry.file)[0].astype(np.float32), affine([0.25, 0.25, 1])),
            read_volume(s.entry.reference).data > 0.5,
        )
        for s in bench.subjects("rat_epi", bench.split)
    ]
    sherm = paired("sherm")
    groups = {
        "SHERM mouse, as stored": sherm,
        "SHERM mouse, voxels x10": [(scan.moved(affine(10)), truth) for scan, truth in sherm],
        f"Rat EPI ({len(rats)} scans)": rats,
        "Emory mouse EPI (a rough reference)": paired("emory"),
    }
    rows = [["", "Dice (lowest)", "With the header's axes swapped, lowest", "Otsu and morphology", "Flagged"]]
    for name, pairs in groups.items():
        if pairs:
            results = [analyse(scan, "mouse").result() for scan, _ in pairs]
            ours = [dice(result.volume("mask").data, truth) for result, (_, truth) in zip(results, pairs, strict=True)]
            swapped = min(dice(mask_of(scan.moved(turn), "mouse"), truth) for scan, truth in pairs for turn in SWAPS)
            flagged = f"{sum(bool(result.flags) for result in results)} of {len(results)}"
            baseline = np.mean([dice(otsu(scan), truth) for scan, truth in pairs])
            rows.append([name, f"{np.mean(ours):.3f} ({min(ours):.3f})", f"{swapped:.3f}", f"{baseline:.3f}", flagged])
    yield "mouse", rows
    yield "mouse-flags", flags(sherm + rats)
    if sherm:
        shown = [s.scan for folder in ("sherm", "emory", "sammba") for s in bench.subjects(folder, "test")]
        Image.fromarray(np.vstack([picture(scan) for scan in shown])).save(OUTPUT / "mouse.png")
        yield "masking", masking(bench.data / "rodent/dsurqe", *sherm[0])


def otsu(scan):
    """Threshold, open by 0.5 mm around the largest piece, close."""
    mm = 0.5 / true_unit(scan.grid)
    foreground = sitk.GetArrayFromImage(sitk.OtsuThreshold(sitk.GetImageFromArray(scan.data), 0, 1))
    core = scan.with_data(largest_component(grow(scan.with_data(foreground), -mm).data > 0))
    return close(grow(core, mm), mm).data


def picture(scan):
    """Eight of the acquired slices with our outline, and below them with Otsu's."""
    ours, window = analyse(scan, "mouse").result().volume("mask").data, pictures.display_range(scan.data)
    axis, rows = int(scan.grid.spacing.argmax()), []
    width, height = np.delete(scan.grid.spacing * scan.grid.shape, axis)
    size = (170, round(170 * height / width))
    for mask in (ours, otsu(scan)):
        tiles = []
        for index in np.linspace(0, scan.data.shape[axis] - 1, 10).astype(int)[1:-1]:
            image, inside = (
                np.array(Image.fromarray(np.take(data, index, axis).T.astype(np.float32)).resize(size, Image.BILINEAR))
                for data in (scan.data, mask)
            )
            tiles.append(pictures.outlined(pictures.grey(image, window), inside > 0.5))
        rows.append(np.hstack(tiles))
    return np.vstack(rows)


def masking(folder, scan, truth):
    """The scores follow the reference mask through each affine."""
    path, target = folder / "DSURQE_CCFv3_average_200um.mnc", read_volume(folder / "DSURQE_CCFv3_mask_200um.mnc")
    result = (
        shared_engine().analyse(make_scan(scan.data, scan.voxel_to_world), Settings("mouse", template=path)).result()
    )
    pictures.qa_picture(scan, result.volume("mask"), None, result.volume("registered"), result.template).save(
        OUTPUT / "mouse-registered.png"
    )

    # The start is at the true size and the right way up, with the head's centre of mass on the template's.
    small, stripped = shrink(scan, 0.2), Template(result.template)
    head = small.data > 0.15 * np.percentile(small.data, 99)
    turn = nearest_similarity(result.to_template, np.zeros(3))[:3, :3]
    turn /= np.cbrt(np.linalg.det(turn))
    start = affine(turn, moments(target)[0] - turn @ moments(small.with_data(head))[0])
    within = resample(target, stripped.volume.grid, order=0)
    affines = {
        "**With masking**": result.to_template,
        "Without: the start": start,
        "Without: our refinement": AffineRefiner(stripped.even_pyramid)
        .refine(flattened(small, head), head, start, covered=scan.grid)
        .world_to_template,
        "Without: ANTs, inside the template's mask": peers.ants_to(stripped.volume, small.moved(start), within=within)
        @ start,
    }
    brain, rows = scan.with_data(truth.astype(np.float32)), [["", "VCF", "Dice with the template's mask"]]
    for name, matrix in affines.items():
        moved = resample(brain.moved(matrix), target.grid)
        rows.append(
            [name, f"{volume_conservation(brain, moved):.2f}", f"{dice(moved.data > 0.5, target.data > 0.5):.3f}"]
        )
    return rows


def flags(pairs):
    """Scans are spoiled, and a mask whose Dice falls under 0.9 is wrong. No limit was set with these."""
    rng = np.random.default_rng(0)

    def blanked(data):
        return data * (np.abs(np.linspace(-1, 1, data.shape[0]))[:, None, None] > 0.15)

    spoilers = {
        "Drowned in noise": lambda d: np.abs(d + rng.normal(0, np.percentile(d, 90), d.shape)),
        "A ghost as bright as the head": lambda d: d + np.roll(d, d.shape[0] // 3, 0),
        "Black and white swapped": lambda d: d.max() - d,
        "A slab blanked": blanked,
        "Slices shuffled": lambda d: rng.permutation(d, axis=2),
    }
    rows = [["", "Scans", "Wrong masks", "Of those, flagged", "Of the others, flagged"]]
    for name, spoil in spoilers.items():
        found = []
        for scan, truth in pairs:
            try:
                result = analyse(scan.with_data(spoil(scan.data).astype(np.float32)), "mouse").result()
                found.append((dice(result.volume("mask").data, truth) < 0.9, bool(result.flags)))
            except InputError:
                found.append((True, True))
        wrong, flagged = np.array(found).T
        rows.append([name, len(found), wrong.sum(), flagged[wrong].sum(), flagged[~wrong].sum()])
    return rows
