import numpy as np
import pandas as pd
import pytest
from medpy.metric import binary
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import blur, resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.measures import conservation
from BrainPrepLib.methods.measures.contrast import measure_contrast
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.quality import overlap, significance, variance
from support import ball


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.7, 1.1, 3.0), (2.5, 0.5, 1.0)])
def test_metrics_equal_medpy(spacing):
    rng = np.random.default_rng(1)
    a, b = (
        ball((40, 44, 30), 11, (20 + n, 22, 15 - n), spacing) & (blur(rng.normal(size=(40, 44, 30)), 2) > -0.05)
        for n in (0, 2)
    )
    both_ways = np.concatenate([getattr(binary, "__surface_distances")(*pair, spacing) for pair in ((a, b), (b, a))])
    expected = {
        "dice": binary.dc(a, b),
        "sensitivity": binary.sensitivity(a, b),
        "specificity": binary.specificity(a, b),
        "accuracy": np.mean(a == b),
        "hausdorff_mm": binary.hd(a, b, spacing),
        "hausdorff95_mm": binary.hd95(a, b, spacing),
        "mean_surface_distance_mm": binary.assd(a, b, spacing),
        "rms_surface_distance_mm": np.sqrt(np.mean(both_ways**2)),
    }
    assert overlap.compare(Volume(a, affine(spacing)), Volume(b, affine(spacing))).metrics == pytest.approx(expected)


def test_the_overlay_and_worst_point_find_the_error_on_another_grid():
    reference = ball((40, 40, 40), 12)
    mask = reference.copy()
    mask[31:38, 19:22, 19:22] = 1
    flipped = Volume(reference[::-1], affine([-1, 1, 1], [39, 0, 0]))
    found = overlap.compare(Volume(mask, np.eye(4)), flipped)
    assert found.worst_point == pytest.approx([37, 20, 20], abs=1)
    assert found.overlay.whole().data[35, 20, 20] == overlap.EXTRA
    assert overlap.MISSED not in found.overlay.data
    assert found.slice_heights[found.slice_dice < 1].tolist() == [19, 20, 21]


def test_structure_dice_follows_the_transform():
    labels = Volume(ball((30, 30, 30), 9) + ball((30, 30, 30), 4), np.eye(4))
    shift = affine(offset=[5, 0, 0])
    assert overlap.structure_dice(labels, shift, labels.moved(shift)) == {"label 1": 1, "label 2": 1}
    assert overlap.structure_dice(labels, np.eye(4), labels.moved(shift))["label 2"] < 0.3


def test_vcf_of_a_known_scaling():
    brain = Volume(100 * ball((50, 50, 50), 15).astype(np.float32), np.eye(4))
    after = resample(brain.moved(affine([1.2, 1.1, 1.0])), Grid.centred((90,) * 3, 0.8, 27))
    assert conservation.volume_conservation(brain, after) == pytest.approx(1.32, rel=0.02)


def test_scf_of_a_known_blur():
    noise = np.random.default_rng(0).normal(size=(96, 96, 96))
    before, after = (Volume(blur(noise, sigma)[12:-12, 12:-12, 12:-12] + 10, affine(0.5)) for sigma in (1.5, 3))
    assert conservation.smoothness_mm(before) == pytest.approx(2.355 * 1.5 * 0.5, rel=0.03)
    assert conservation.smoothness_conservation(before, after) == pytest.approx(2, rel=0.05)


def test_a_brain_of_one_voxel_has_no_scf():
    before = Volume(np.pad(np.ones((1, 1, 1), np.float32), 9), np.eye(4))
    assert np.isnan(conservation.smoothness_conservation(before, before.with_data(blur(before.data, 2))))


@pytest.mark.parametrize("spacing", [1.0, 3.0])
def test_the_contrast_is_that_of_the_interpolated_image_inside_its_mask(spacing):
    template = load_template(resources.TEMPLATE).volume
    stripped = template.with_data(template.data * (blur(template.data > 0, 2) > 0.9))
    registered = resample(stripped, template.grid.respaced(spacing))
    coarse = template.thinned(4.0)
    likely, values = (
        coarse.data / np.percentile(coarse.data[coarse.data > 0], 90),
        resample(registered, coarse.grid).data,
    )
    white, fluid = (
        np.median(values[(values > 1e-9) & place]) for place in (likely > 0.96, (likely > 0.1) & (likely < 0.45))
    )
    assert measure_contrast(registered, template)["fluid_over_white"] == pytest.approx(fluid / white, rel=0.01)


def test_mean_significance_of_each_kind_of_map():
    p, mask = np.array([0.1, 0.001, 1e-9]), np.array([1, 1, 0])
    assert significance.mean_significance(p, mask, kind="p") == pytest.approx(2)
    assert significance.mean_significance(stats.norm.ppf(p / 2), mask, kind="z") == pytest.approx(2)
    assert significance.mean_significance(stats.t.isf(p / 2, 9), mask, kind="t", dof=9) == pytest.approx(2)
    with pytest.raises(InputError, match="between 0 and 1"):
        significance.mean_significance(p + 5, mask, kind="p")


def test_the_anova_equals_statsmodels_on_an_unbalanced_table():
    table = pd.DataFrame([(f"m{s}", f"v{v}", s + 0.1 * v) for s in range(5) for v in range(4)], columns=["s", "v", "y"])
    table = table.drop([1, 6, 7])
    table["y"] += np.random.default_rng(0).normal(0, 0.2, len(table))
    expected = anova_lm(ols("y ~ C(s, Sum) + C(v, Sum)", table).fit(), typ=3)
    found = variance.subject_visit_anova(table.y, table.s, table.v)
    for name, term in (("subject", "C(s, Sum)"), ("visit", "C(v, Sum)")):
        assert (found[name].f, found[name].p) == pytest.approx((expected.F[term], expected["PR(>F)"][term]))
    with pytest.raises(InputError, match="two subjects"):
        variance.subject_visit_anova([1, 2], ["a", "b"], ["x", "y"])


def test_similarities_of_the_same_and_of_unrelated_images():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 40, 40, 40))
    assert variance.similarities(3 * a, a) == pytest.approx({"cc": 1, "gc": 1, "mi": np.log(32)}, abs=0.01)
    assert variance.similarities(a - 1.5, b)["gc"] == pytest.approx(0, abs=0.02)
    assert variance.similarities(a, b)["mi"] < 0.02
