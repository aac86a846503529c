import functools
from dataclasses import replace

import numpy as np
import pytest
from faces import EYES, balls, clearance, spilled, turn, wrapped

from BrainPrepLib.analyses.defacing.picture import skin_picture
from BrainPrepLib.analyses.defacing.region import find_face
from BrainPrepLib.analyses.defacing.removal import deface
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.volume import Grid, Patch
from support import clean_result, head

NOSE, EARS = (0, 86, -62), ((-84, -35, -35), (84, -35, -35))


def found():
    return clean_result().images["mask"], clean_result().to_template


@functools.cache
def face():
    return find_face(*found())


@functools.cache
def defaced():
    return deface(Scan(head()), face())


def test_eyes_nose_and_ears_go_and_the_brain_stays():
    (mask, to_mni), after = found(), defaced().volume.data
    for place in (*(np.add(eye, (0, 12, -4)) for eye in EYES), NOSE, *EARS):
        near = balls(head().grid, to_mni, [place], 4).whole().data > 0
        assert head().data[near].max() > 20 and after[near].max() == 0, place
    changed = after != head().data
    assert not after[changed].any()
    assert clearance(changed, mask.whole().data > 0, head().grid.spacing) >= 10
    assert defaced().skin_left_percent < 5 and defaced().problem == ""


@pytest.mark.parametrize("spacing", [(2, 2, 7), (6, 1, 1)])
def test_whole_voxels_keep_clear_of_a_lesion_in_tilted_thick_slices(spacing):
    (mask, to_mni), shape = found(), tuple(120 // mm for mm in spacing)
    grid = Grid.centred(shape, spacing, (0, 45, -40)).moved(turn(20, 5, -10))
    lesion = balls(grid, to_mni, [(20, 70, -55)], 8)
    region = face().keeping(lesion).region_on(grid)
    assert 5 <= clearance(region, lesion.whole().data > 0, grid.spacing) <= 8
    assert not (region & (resample(mask.whole(), grid).data > 0)).any()


def test_an_anchor_that_shows_no_face_finds_it_in_a_series_that_has_moved():
    (mask, to_mni), motion = found(), affine(offset=(9, -20, 30)) @ turn(10, 0, 90)
    anchor = find_face(Patch.of(mask.whole().cropped(np.s_[:, :, 35:])), to_mni)
    series = anchor.in_series(np.linalg.inv(motion), mask.following(mask.grid.moved(motion)))
    done = deface(Scan(head().moved(motion)), series)
    np.testing.assert_array_equal(done.volume.data, defaced().volume.data)
    assert done.problem == ""
    chin, nape = transform_points(motion @ np.linalg.inv(to_mni), [(0, 70, -160), (0, -70, -160)])
    assert [series.region_on(Grid.centred((1, 1, 1), 1, place)).item() for place in (chin, nape)] == [True, False]


@pytest.mark.parametrize(("kind", "air"), [(np.int16, -1000), (np.float64, 0)])
def test_every_frame_keeps_its_values_and_type(kind, air):
    small = head(4.0)
    frames = np.stack([small.data * 3.1 + air, small.data * 7.3 + air], axis=3).astype(kind)
    if kind is np.float64:
        frames[20, 20, 20] = np.nan
    done = deface(make_scan(frames, small.voxel_to_world, exact=True), face())
    after, region = done.image.whole().data, face().region_on(small.grid)
    assert after.dtype == kind and done.problem == ""
    np.testing.assert_array_equal(after[~region], frames[~region])
    assert set(after[region].ravel()) == {air} and frames[region].max() > air + 500


def test_a_mask_that_holds_the_eyes_is_noticed():
    mask, to_mni = found()
    done = deface(Scan(head()), find_face(spilled(mask, to_mni), to_mni))
    assert done.skin_left_percent > 5 and "of the skin" in done.problem, done.problem


@pytest.mark.parametrize("mistake", [turn(-20, 0, 0), affine(offset=[0, -36, 0]) @ turn(0, 0, 180)])
def test_a_wrong_affine_is_noticed_and_cuts_no_brain(mistake):
    mask, to_mni = found()
    done = deface(Scan(head()), find_face(mask, mistake @ to_mni))
    assert "does not fit the template" in done.problem
    np.testing.assert_array_equal(*(each.data[mask.whole().data > 0] for each in (done.volume, head())))


def test_a_nose_that_has_wrapped_around_is_noticed():
    assert "wrapped around" in deface(Scan(wrapped(head(), found()[1])), face()).problem


def test_a_stack_that_cuts_the_crown_and_the_face_has_not_wrapped():
    assert deface(Scan(head().cropped(np.s_[:, :, :72])), face()).problem == ""


def test_air_that_is_as_bright_as_skin_is_not_passed_in_silence():
    noise = np.random.default_rng(0).uniform(0, 120, head().data.shape).astype(np.float32)
    scan = head().with_data(np.where(head().data < 15, noise, head().data))
    assert "bright noise" in deface(Scan(scan), face()).problem


def test_a_stripped_scan_is_left_alone():
    brain = clean_result().volume("brain")
    done = deface(Scan(brain), face())
    np.testing.assert_array_equal(done.volume.data, brain.data)
    assert np.isnan(done.skin_left_percent) and done.problem == ""


def test_without_a_brain_there_is_no_face():
    mask, to_mni = found()
    with pytest.raises(InputError, match="no brain was found"):
        find_face(replace(mask, data=0 * mask.data), to_mni)


def test_the_picture_shows_the_face_go_from_the_front_and_both_sides():
    before, after = np.split(np.asarray(skin_picture(head(), defaced().volume, found()[1]), int), 2)
    differs = np.abs(before - after) > 20
    assert before[:100].any() and not differs[:100].any()  # the top of the head
    shares = [view.mean() for view in np.split(differs, [272, 632], axis=1)]
    assert min(shares) > 0.02, shares
