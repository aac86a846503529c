"""NPP across λ, as in the paper's Tables 2 and 3, and whether the suggested λ is any good."""

import numpy as np

from benchmarks import peers
from benchmarks.common import added_log_bias, analyse, percent_cv
from BrainPrepLib.methods.npp.logic import WHITE_MATTER
from BrainPrepLib.methods.npp.objective import ssim
from BrainPrepLib.methods.tensors import to_array, to_tensor
from BrainPrepLib.training.heads import tissue_log_bias

LAMBDAS = (0.001, 0.01, 0.1, 1.0, 10.0)


def similarity(found, truth, inside):
    """SSIM in percent and PSNR in dB inside the brain, with the truth's 99.9th percentile as the peak."""
    peak = np.percentile(truth[inside], 99.9)
    a, b = (to_tensor(image * inside / peak) for image in (found, truth))
    local = to_array(ssim(a, b))[inside[1::2, 1::2, 1::2]]
    return 100 * local.mean(), -10 * np.log10(np.mean(((found - truth) / peak)[inside] ** 2))


def scores(subject, scan, field, true_field):
    inside = subject.reference.data > 0
    # Scale is N4's free choice, so no tool is judged on it.
    field = field * WHITE_MATTER / np.median((scan.data * field)[subject.white])
    return (
        *similarity(scan.data * field, scan.data * true_field, inside),
        *similarity(field, true_field, inside),
        percent_cv((scan.data * field)[subject.white]),
        percent_cv(field[inside]),
    )


def tables(bench):
    by_lambda, suggested = {}, {}
    for seed, s in enumerate(bench.ixi):
        true_field = np.exp(-tissue_log_bias(s.scan, s.white, s.cortex))
        true_field *= WHITE_MATTER / np.median((s.scan.data * true_field)[s.white])
        factors = {
            "As scanned": 1,
            "With more bias": np.exp(added_log_bias(true_field.shape, seed)),
            "With a third of its bias": true_field ** (2 / 3),
            "Already corrected": true_field,
        }
        for name, factor in factors.items():
            scan, truth = s.scan.with_data(s.scan.data * factor), true_field / factor
            analysis = analyse(scan, strip=False, register=False)
            choice = analysis.suggest()
            values = {*LAMBDAS, choice} if name == "As scanned" else {0.1, choice}
            found = {lam: scores(s, scan, analysis.preview(lam).volume("field").data, truth) for lam in values}
            suggested.setdefault(name, []).append((choice, *found[0.1][:2], *found[choice][:2]))
            if name == "As scanned":
                for lam in LAMBDAS:
                    by_lambda.setdefault(f"λ = {lam:g}", []).append(found[lam])
                by_lambda.setdefault("N4", []).append(scores(s, scan, peers.n4(scan, s.reference.data), truth))

    header = ["", "Image SSIM", "PSNR", "Field SSIM", "PSNR", "White-matter CV, %", "The field's CV, %"]
    yield (
        "lambda",
        [header, *([name, *(f"{v:.2f}" for v in np.mean(rows, axis=0))] for name, rows in by_lambda.items())],
    )
    header = ["", "Suggested λ, median", "At 0.1: image SSIM", "PSNR", "As suggested: SSIM", "PSNR"]
    rows = [
        [name, f"{np.median([r[0] for r in found]):g}", *(f"{v:.2f}" for v in np.mean(found, axis=0)[1:])]
        for name, found in suggested.items()
    ]
    yield "suggest", [header, *rows]
