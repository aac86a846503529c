import pickle

import numpy as np
import pytest

from BrainPrepLib.flags import Code, Flag, read_flags
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.quality import faded_lesions, ranking
from BrainPrepLib.quality.checks import Limits, raise_flags
from support import VOID, analyse, clean_result, head, with_void

HEAD = head()
RAMP = np.exp(np.linspace(-1.5, 1.5, HEAD.data.shape[1]))[:, None]


def moved_in(slices):
    data = HEAD.data.copy()
    data[:, :, slices] = np.roll(data, 6, axis=1)[:, :, slices]
    return HEAD.with_data(data)


def test_a_good_scan_has_none():
    assert clean_result().flags == ()


def test_ordinary_coverage_is_a_note_and_no_flag():
    result = analyse(HEAD.cropped(np.s_[:, :, :73])).result()
    assert result.flags == ()
    assert any("field of view ends" in note for note in result.notes)


def test_a_wrong_mask_of_a_whole_head_is_flagged_and_its_place_is_found():
    result = analyse(with_void(HEAD, VOID, radius=44)).result()
    assert abs(clean_result().measures["brain_ml"] - result.measures["brain_ml"]) > 10
    assert "probably wrong" in " ".join(result.flags)
    assert np.linalg.norm(result.doubtful_point - VOID) < 40


def test_a_void_of_32_mm_gives_a_right_mask_or_a_flag():
    result = analyse(with_void(HEAD, VOID, radius=32)).result()
    moved = abs(clean_result().measures["brain_ml"] - result.measures["brain_ml"])
    assert moved < 10 or "a void at the brain's surface" in " ".join(result.flags)
    assert np.linalg.norm(result.doubtful_point - VOID) < 40


def test_the_worst_flag_comes_first_and_hides_what_follows_from_it():
    measures = {"brain_ml": 300, "missing": 0.5, "uncertain": 0.2, "template_match": 0.1, "vague_ml": 99}
    raised = raise_flags(measures, Limits())
    faded = faded_lesions.Spot(-20, np.zeros(3)).flag(None)
    assert len(raised) == 5
    causes = [Code.LESION_FADED, Code.CUT_OFF, Code.MASK_WRONG]
    assert [flag.code for flag in ranking.causes([*raised, faded])] == causes
    reworded = [Flag(flag.code, "Other words.") for flag in (*raised, faded)]
    assert [flag.code for flag in ranking.causes(reworded)] == causes


def test_flags_that_were_stored_without_codes_still_rank():
    stored = [
        "The network was unsure of much of the mask.",
        "The input seems to be stripped already.",
        "Much of the brain is cut off by the edge of the field of view.",
        "The correction darkens one spot by 20 % (at RAS 0, 0, 0 mm); a lesion there may be faded.",
    ]
    assert ranking.causes(read_flags(stored, None)) == [stored[3], stored[2], stored[1]]


def test_a_flag_keeps_its_code_between_processes_and_a_later_code_comes_last():
    flags = read_flags(["Later.", "Cut by {}."], ["of_a_later_release", "cut_off"])
    sent = pickle.loads(pickle.dumps([flag.format(3) for flag in flags]))
    assert [(flag.code, flag) for flag in ranking.worst_first(sent)] == [
        (Code.CUT_OFF, "Cut by 3."),
        ("of_a_later_release", "Later."),
    ]


def test_repeated_slices_are_not_taken_for_motion():
    repeated = Volume(HEAD.data.repeat(2, axis=2), HEAD.voxel_to_world @ affine([1, 1, 0.5]))
    assert analyse(repeated).result().flags == ()


def test_a_brain_without_anatomy_is_flagged():
    filled = HEAD.with_data(np.where(clean_result().volume("mask").data > 0, 100, HEAD.data))
    noisy = filled.with_data(filled.data + np.random.default_rng(0).normal(0, 2, HEAD.data.shape))
    assert "phantom" in " ".join(analyse(noisy, "kstrip").result().flags)


@pytest.mark.parametrize(
    ("spoil", "sentence"),
    [
        (lambda: HEAD.cropped(np.s_[:, :, 40:]), "cut off by the edge"),
        (lambda: HEAD.with_data(HEAD.data * clean_result().volume("mask").data), "stripped already"),
        (lambda: HEAD.with_data(HEAD.data * RAMP), "field is extreme"),
        (lambda: moved_in(np.s_[50:]), "do not line up"),
        (lambda: moved_in(np.s_[::2]), "do not line up"),
        (lambda: HEAD.moved(affine(0.65)), "volume"),
        (lambda: HEAD.moved(affine([0.7, 1, 1])), "stretches or shears"),
        (lambda: HEAD.with_data(HEAD.data - 500), "background is far from zero"),
        (
            lambda: HEAD.with_data(np.abs(blur(np.random.default_rng(0).normal(size=HEAD.data.shape), 2))),
            "not be a head",
        ),
    ],
)
def test_a_spoiled_scan_is_told_what_is_wrong(spoil, sentence):
    result = analyse(spoil()).result()
    assert result.status == "check"
    assert sentence in " ".join(result.flags)
