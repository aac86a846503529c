"""Whether flags, the order of a worklist and the most doubtful place point at masks that are really wrong."""

import numpy as np
import torch

from benchmarks import spoiling
from benchmarks.clinical import PLANES, in_slices
from benchmarks.common import OUTPUT
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.weights import read_weights, save_weights
from BrainPrepLib.methods.npp.network import NPPConfig, build_network
from BrainPrepLib.study.inputs.cases import Case, load_scan
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.storage.records import make_record
from BrainPrepLib.training.loop import Run, train
from BrainPrepLib.training.recipes.npp import recipe_for

TOLERANCE_MM = 3.0
ERROR_ML = 10.0
NEAR_MM = 10.0
SCANS = 6


def tables(bench):
    good = {}
    for entry in bench.good_scans():
        result = shared_engine().analyse(load_scan(Case.of(entry.file), Settings()), Settings()).result()
        good[entry.file.name] = result
    flagged = [f"`{name.split('.')[0]}`" for name, result in good.items() if result.flags]
    yield "good", [["Good scans", "Flagged", "Which"], [len(good), len(flagged), ", ".join(flagged) or "none"]]

    trials = list(all_trials(bench))
    yield "errors", counted(trials)
    yield "thick-errors", counted(list(all_trials(bench, thick=True)))
    yield "order", order([t[2] for t in trials if t[1] > ERROR_ML], list(good.values()))


def counted(trials):
    rows = [
        ["", "Masks", f"Over {ERROR_ML:g} ml wrong", "Of those, flagged", "Of the others, flagged", "D finds the error"]
    ]
    for name in (*dict.fromkeys(trial[0] for trial in trials), None):
        ml, flags, found = np.array([(t[1], bool(t[2].flags), t[3]) for t in trials if name in (t[0], None)]).T
        wrong = ml > ERROR_ML
        counts = (len(ml), wrong.sum(), flags[wrong].sum(), flags[~wrong].sum(), found[wrong].sum())
        rows.append([name or "**All**", *map(int, counts)])
    return rows


def all_trials(bench, thick=False):
    """For each: its kind, the millilitres that are wrong, the result, and whether its doubtful place is at an error."""
    testing = bench.split == "test"
    weak = {"Pruned weights": pruned, "Briefly trained weights": brief} if testing else {"Noisy weights": noisy}
    hard = spoiling.HARD_UNSEEN if testing else spoiling.HARD_TUNED
    subjects, rng = bench.ixi[:SCANS], np.random.default_rng(0)
    planes = {id(s): PLANES[number % 3] if thick else None for number, s in enumerate(subjects)}
    for name, make in weak.items():
        for weights in make(bench):
            yield from ((name, *trial(s, s.scan, Settings(weights=weights), planes[id(s)])) for s in subjects)
    for name, spoil in hard.items():
        for subject in subjects:
            try:
                yield name, *trial(subject, spoil(subject, rng), Settings(), planes[id(subject)])
            except InputError:  # a refusal is no mask
                continue


def trial(subject, scan, settings, plane):
    """With a plane, the scan is first made into thick slices."""
    scan = scan if plane is None else in_slices(scan, plane)
    truth, distance = (
        resample(subject.scan.with_data(data), scan.grid, order=0).data
        for data in (subject.reference.data, subject.surface_mm)
    )
    result = shared_engine().analyse(make_scan(scan.data, scan.voxel_to_world), settings).result()
    wrong = ((result.volume("mask").data > 0) != (truth > 0)) & (distance > TOLERANCE_MM)
    found = False
    if wrong.any() and result.doubtful_point is not None:
        points = transform_points(scan.voxel_to_world, np.argwhere(wrong))
        found = (
            np.count_nonzero(np.linalg.norm(points - result.doubtful_point, axis=1) < NEAR_MM) * scan.grid.voxel_ml
            > 0.1
        )
    return np.count_nonzero(wrong) * scan.grid.voxel_ml, result, found


def order(wrong, good):
    """Lists of all the good scans and one wrong mask for every twenty, drawn 200 times."""

    def badness(result):
        case = Case("", None)
        return Item(case, make_record(result, case, {}, OUTPUT, {})).badness

    rng, count, early = np.random.default_rng(0), max(round(len(good) / 20), 1), []
    for _ in range(200):
        drawn = [badness(wrong[n]) for n in rng.choice(len(wrong), count, replace=False)]
        ranks = sorted(drawn + [badness(result) for result in good])
        early += [ranks.index(each) < len(ranks) / 10 for each in drawn]
    return [
        ["Cases in a list", "Wrong masks in it", "Of those, in its first tenth"],
        [len(good) + count, count, f"{np.mean(early):.0%}"],
    ]


def spoiled_weights(name, change, strengths):
    """The bundled weights, with `change` made to each kernel of the coarse network."""
    for strength in strengths:
        weights = read_weights(Settings().weights_path, "npp")
        network = build_network(NPPConfig(**weights.config))
        weights.load_into(network)
        torch.manual_seed(0)
        for part in (network.encoder, network.tissue_decoder):
            for kernel in (p.data for p in part.parameters() if p.ndim == 5):
                change(kernel, strength)
        path = OUTPUT / f"{name}-{strength}.safetensors"
        save_weights(path, network, method="npp", config=weights.config, training={})
        yield path


def noisy(bench):
    return spoiled_weights("noisy", lambda k, share: k.add_(share * k.std() * torch.randn_like(k)), (0.38, 0.42, 0.46))


def pruned(bench):
    return spoiled_weights("pruned", lambda k, share: k.mul_(k.abs() > k.abs().quantile(share)), (0.6, 0.7, 0.8))


def brief(bench):
    """A real run, stopped early. It has no edge network."""
    yield train(recipe_for, Run(bench.data / "manifest.csv", OUTPUT / "brief", steps=200, learning_rate=3e-3))
