"""When a multiplier is said to have faded a region that may be disease."""

import numpy as np
import pytest

from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.quality.faded_lesions import Suspect
from support import ball

GRID = Grid.centred((40, 40, 40), 4.5, (0, 0, 0))
LEFT = 0.6 * ball(GRID.shape, 30, (9, 20, 20), GRID.spacing).astype(np.float32)


def flag(before, after, suspicion=LEFT):
    """For a left lesion that is so many times as bright as its mirror image, under a bias from front to back."""
    wide = ball(GRID.shape, 42, (9, 20, 20), GRID.spacing)
    bias = np.linspace(-0.3, 0.3, 40, dtype=np.float32)[:, None]
    suspect = Suspect.of(Volume(suspicion, GRID.voxel_to_world), wide * np.log(before) + bias, np.ones(GRID.shape))
    gain = np.exp(wide * np.log(after / before) - bias).astype(np.float32)
    return suspect.flag(Volume(gain, GRID.voxel_to_world), np.eye(4))


def test_a_bright_tumour_that_loses_a_third_of_its_contrast_is_flagged_with_both_figures():
    said = flag(1.74, 1.44)
    assert "(left," in said and "+74% in the scan" in said and "+44% after correction" in said


@pytest.mark.parametrize(("before", "after"), [(1.74, 1.7), (0.8, 0.82), (1.05, 1.15)])
def test_a_lesion_that_stays_plain_to_see_is_not_flagged(before, after):
    assert flag(before, after) is None


@pytest.mark.parametrize(("before", "after"), [(1.15, 1.04), (0.88, 0.97), (1.02, 1.02)])
def test_a_suspected_region_with_hardly_any_contrast_left_is_flagged(before, after):
    assert "may have faded a lesion" in flag(before, after)


def test_a_strong_difference_that_the_field_removes_whole_is_a_bias():
    assert flag(1.5, 1.01) is None


def test_little_contrast_says_nothing_where_the_other_side_is_suspected_too():
    both = np.maximum(LEFT, np.roll(LEFT[::-1], 3, axis=1))
    both[10:30, 18:23, 18:23] = 0.6
    assert flag(1.02, 1.02, both) is None


def test_a_small_drawn_lesion_is_not_flagged_for_being_faint():
    assert flag(1.02, 1.02, np.ceil(LEFT)) is None


def test_no_correction_fades_nothing():
    suspect = Suspect.of(Volume(LEFT, GRID.voxel_to_world), 0.03 * LEFT, np.ones(GRID.shape))
    assert suspect.flag(Volume(np.ones(GRID.shape, np.float32), GRID.voxel_to_world), np.eye(4)) is None
