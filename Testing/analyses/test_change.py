import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.analyses.change.clicks import candidate_at, clicked_lesion
from BrainPrepLib.analyses.change.compare import Series, compare
from BrainPrepLib.analyses.change.lesions import Frame
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample, shrink, values_at
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.change.matching import difference, matched
from BrainPrepLib.methods.change.pairs import paired
from BrainPrepLib.training.synthesis.human.changed_pairs import from_scan
from BrainPrepLib.training.synthesis.human.heads import Head

# In the template's white matter.
NEW, GROWN, GONE, STABLE = (26, 8, 30), (-26, -12, 32), (27, -30, 34), (-22, 16, 30)
MOTION = affine(Rotation.from_euler("xyz", [7, -4, 5], degrees=True).as_matrix(), [9, -14, 6])
SLAB = Grid.centred((88, 80, 42), 1.0, (0, -8, 30))


@functools.cache
def anatomy(whole=False):
    template = read_volume(resources.TEMPLATE)
    return shrink(template, 2.0) if whole else resample(template, SLAB)


def scanned(balls=(), *, later=False, whole=False, factor=1.5, gamma=1.0, blur_mm=0.0):
    """The template with balls of (centre, radius). The later scan is moved, and has another bias and other noise."""
    brain, rng = anatomy(whole), np.random.default_rng(int(later))
    data, places = brain.data / np.median(brain.data[brain.data > 0]), brain.grid.coordinates()
    for centre, radius in balls:
        distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(places, centre, strict=True)))
        data = data * (1 + (factor - 1) * (radius + 0.5 - distance).clip(0, 1))
    data = ndimage.gaussian_filter(data, blur_mm)
    bias = np.exp((places[0] / 500 + (places[1] / 250) ** 2) * (1 if later else -1))
    image = shrink(brain.with_data(data.clip(0) ** gamma * bias), (1, 1, 3 if later else 2))
    mask = shrink(brain.with_data(brain.data > 0), (1, 1, 3 if later else 2)).data > 0.5
    values = (image.data + rng.normal(0, 0.02, mask.shape)) * mask * (300 if later else 110)
    motion = MOTION if later else np.eye(4)
    patches = (Patch.of(image.with_data(each).moved(motion)) for each in (values.astype("f4"), mask.astype("u1")))
    return Series(*patches, np.linalg.inv(motion))


@functools.cache
def visits(factor=1.5):
    earlier = scanned([(GROWN, 4), (GONE, 4), (STABLE, 4)], factor=factor)
    return earlier, scanned([(NEW, 4), (GROWN, 7), (STABLE, 4)], later=True, factor=factor)


@functools.cache
def changes(factor=1.5):
    return compare(*visits(factor), np.linalg.inv(MOTION))


def near(found, centre):
    (candidate,) = (each for each in found.candidates if np.linalg.norm(np.subtract(each.template_mm, centre)) < 7)
    return candidate


@pytest.mark.parametrize(("factor", "sign"), [(1.5, 1), (0.6, -1)])
def test_new_larger_and_smaller_lesions_are_told_apart_whether_they_are_bright_or_dark(factor, sign):
    found = changes(factor)
    rows = [(c.kind, c.sign, c.side) for c in (near(found, centre) for centre in (NEW, GROWN, GONE))]
    assert rows == [("new", sign, "right"), ("larger", sign, "left"), ("smaller", -sign, "right")]
    assert len(found.candidates) == 3, found.candidates
    volumes = [near(found, centre).volume_mm3 for centre in (NEW, GROWN, GONE)]
    assert volumes == pytest.approx(4 / 3 * np.pi * np.array([4**3, 7**3 - 4**3, 4**3]), rel=0.25)


def test_the_images_lie_on_the_later_scan_and_agree_with_the_rows():
    found, later = changes(), visits()[1]
    labels = found.labels.whole()
    assert labels.grid.matches(later.mask.grid)
    assert [c.number for c in found.candidates] == np.unique(labels.data)[1:].tolist() == [1, 2, 3]
    scores = [c.score for c in found.candidates]
    assert scores == sorted(scores, reverse=True)
    for candidate in found.candidates:
        index = np.rint(transform_points(labels.grid.world_to_voxel, candidate.world_mm)).astype(int)
        assert labels.data[tuple(index)] == candidate.number
    painted = 50 * values_at(anatomy(), np.array([NEW, GONE])) / np.median(anatomy().data[anatomy().data > 0])
    percent = values_at(found.difference.whole(), transform_points(MOTION, [NEW, GONE, STABLE]))
    assert percent == pytest.approx([painted[0], -painted[1], 0], abs=8)


def test_swapped_visits_give_the_same_places_with_the_opposite_sign():
    ours, theirs = changes().candidates, compare(*visits()[::-1], np.eye(4)).candidates
    assert [c.sign for c in ours] == [-c.sign for c in theirs]
    for one, other in zip(ours, theirs, strict=True):
        assert (*one.template_mm, one.volume_mm3) == pytest.approx((*other.template_mm, other.volume_mm3), abs=0.01)


def test_a_lesion_as_dark_as_csf_that_grows_is_listed_in_both_orders():
    earlier, later = (scanned([(GROWN, mm)], later=mm > 5, factor=0.35) for mm in (5, 7.5))
    (grown,), (shrunk,) = (compare(*both, np.eye(4)).candidates for both in ((earlier, later), (later, earlier)))
    assert grown.score < 0.4, "the network has found it, so this case no longer tests the threshold"
    assert [(c.kind, c.sign) for c in (grown, shrunk)] == [("larger", -1), ("smaller", 1)]
    assert grown.volume_mm3 == pytest.approx(4 / 3 * np.pi * (7.5**3 - 5**3), rel=0.25)
    assert shrunk.volume_mm3 == pytest.approx(grown.volume_mm3)
    assert transform_points(MOTION, shrunk.world_mm) == pytest.approx(grown.world_mm, abs=0.01)


@pytest.mark.parametrize("factor", [1.5, 0.6])
def test_a_click_inside_a_grown_lesion_finds_its_rim_and_an_old_lesion_is_not_new(factor):
    found = changes(factor)
    centre, beside, stable, healthy = transform_points(
        MOTION, [GROWN, np.add(GROWN, (0, -11, 0)), STABLE, (26, -10, 32)]
    )
    assert [candidate_at(found, point) for point in (centre, beside)] == [near(found, GROWN).number, 0]
    missed = replace(found, labels=found.labels.with_data(0 * found.labels.data))
    added = [clicked_lesion(missed, point, Frame(None)) for point in (centre, stable, healthy)]
    assert [(each.kind == "new", each.is_outlined) for each in added] == [(False, True), (False, False), (True, False)]
    assert added[0].kind == "larger"
    assert added[0].volume_mm3 == pytest.approx(4 / 3 * np.pi * (7**3 - 4**3), rel=0.25)


def test_bias_grey_values_sharpness_and_a_small_shift_are_no_change():
    earlier, later = scanned([(STABLE, 4)]), scanned([(STABLE, 4)], later=True, gamma=1.3, blur_mm=0.9)
    later = Series(later.brain, later.mask, affine(offset=[0.8, -0.6, 0]) @ later.to_common)
    found, plain = compare(earlier, later, np.eye(4)), paired(earlier, later)
    assert found.candidates == ()
    before = np.percentile(100 * np.abs(plain.later - plain.earlier)[plain.inside], 95)
    after = np.percentile(np.abs(found.difference.data[found.compared.data > 0]), 95)
    assert after < 2 < 10 < before


def test_a_faint_tumour_that_grows_by_100_ml_stays_in_the_difference():
    centre, factor = (-28, -15, 22), 1.25
    earlier, later = (scanned([(centre, mm)], later=mm > 15, whole=True, factor=factor) for mm in (15, 30.1))
    pair = matched(paired(earlier, later))
    distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(pair.grid.coordinates(), centre, strict=True)))
    grown, percent = (distance > 18) & (distance < 27) & pair.inside, difference(pair)
    assert percent[grown].mean() == pytest.approx(100 * (factor - 1) * pair.earlier[grown].mean(), rel=0.1)
    assert np.percentile(np.abs(percent[(distance > 36) & pair.inside]), 95) < 3


def test_another_contrast_lifts_the_candidate_that_it_shows_too():
    last = changes().candidates[-1]
    centre = min((NEW, GROWN, GONE), key=lambda each: np.linalg.norm(np.subtract(each, last.template_mm)))
    other = (scanned(), scanned([(centre, 7)], later=True, factor=0.6))
    found = compare(*visits(), np.linalg.inv(MOTION), others=[other]).candidates
    assert (len(found), found[0].template_mm) == (3, last.template_mm)


def test_masks_that_cannot_be_compared_are_refused():
    earlier, later = visits()
    refused = {
        "is empty": Series(later.brain, later.mask.with_data(0 * later.mask.data), later.to_common),
        "share only": Series(later.brain, later.mask, affine(offset=[0, 0, 39]) @ later.to_common),
        "is blank": Series(later.brain.with_data(0 * later.brain.data), later.mask, later.to_common),
    }
    for words, series in refused.items():
        with pytest.raises(InputError, match=words):
            compare(earlier, series, np.eye(4))


def test_a_training_pair_is_brighter_and_darker_where_its_truth_says():
    brain = anatomy(whole=True)
    head = Head(np.stack([brain.data > 0, brain.data]).astype("f4"), brain.voxel_to_world, np.eye(4))
    pairs = [from_scan(head, np.random.default_rng(seed), lesion_sign=1) for seed in range(6)]
    change = np.stack([pair.later - pair.earlier for pair in pairs])
    brighter, darker = np.stack([pair.changed * pair.inside for pair in pairs], axis=1) > 0.5
    assert change[brighter].mean() > 0.1
    assert change[darker].mean() < -0.1
