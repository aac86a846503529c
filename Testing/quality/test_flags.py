import numpy as np
import pytest

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.resample import blur
from BrainPrepLib.imaging.volume import Volume
from support import analyse, clean_result, head

HEAD = head()
RAMP = np.exp(np.linspace(-1.2, 1.2, HEAD.data.shape[1]))[:, None]


def moved_in(slices):
    data = HEAD.data.copy()
    data[:, :, slices] = np.roll(data, 6, axis=1)[:, :, slices]
    return HEAD.with_data(data)


def test_a_good_scan_has_none():
    assert clean_result().flags == ()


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
        (lambda: HEAD.cropped(np.s_[:, :, 40:]), "cut by the edge"),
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
