"""The examples that NPP learns its mask from: a target must stay on the image that it belongs to."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.labels import FREESURFER, as_labels, brain_mask
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.npp.mask.surface import BORDER_MM
from BrainPrepLib.methods.registration.pyramid import Pyramid
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.training.manifest import Entry, read_manifest
from BrainPrepLib.training.synthesis.human import echo_planar, phantoms
from BrainPrepLib.training.synthesis.human.edge_patches import fine_head
from BrainPrepLib.training.synthesis.human.model_labels import Teacher, visit_heads
from BrainPrepLib.training.synthesis.human.surface_lesions import add_surface_lesion
from support import DATA, ball, clean_result, head, mask_dice, needs_data, save


@pytest.mark.parametrize("seed", range(8))
def test_distortion_never_folds_and_piles_up_the_signal_that_it_moves(seed):
    frame = Grid.centred((70, 90, 60), 3.0, (0, 0, -10)).moved(affine(np.eye(3)[:, np.roll([0, 1, 2], seed)]))
    bent = echo_planar.distortion(frame, np.eye(4), np.random.default_rng(seed))
    assert np.diff(bent.source, axis=bent.axis).min() >= 0
    places = np.indices(frame.shape, np.float32)
    for axis in range(3):
        assert np.allclose(bent.move(places[axis]), bent.source if axis == bent.axis else places[axis], atol=1e-3)
    assert np.abs(bent.source - places[bent.axis]).max() > 0.5
    squeeze = np.gradient(bent.source, axis=bent.axis)
    assert (bent.gain <= np.maximum(squeeze, 0.15) + 1e-4).all()
    assert bent.gain.max() > 1.05


@pytest.mark.parametrize("seed", range(4))
def test_an_acute_infarct_is_bright_and_is_just_where_its_share_says(seed):
    mask = ball((48, 48, 48), 20).astype(np.float32)
    phantom = phantoms.Phantom(mask.copy(), mask, mask.copy(), np.ones_like(mask))
    share = phantoms.add_lesion(phantom, np.random.default_rng(seed), 3.0, acute=True)
    assert np.median(phantom.image[share == 1]) > 1.4
    np.testing.assert_array_equal(phantom.image[share == 0], mask[share == 0])
    assert not share[mask == 0].any()


@pytest.mark.parametrize("seed", range(8))
def test_a_lesion_at_the_surface_is_inside_the_depth_that_is_taught(seed):
    frame = Grid.centred((72, 72, 72), 1.0, 0.0)
    before = (70 - np.linalg.norm(np.moveaxis(np.indices(frame.shape), 0, -1) - [36, 36, -20], axis=-1)).astype("f4")
    mask = (before + 0.5).clip(0, 1)
    phantom = phantoms.Phantom(mask.copy(), mask, mask.copy(), np.ones_like(mask))
    share, depth = add_surface_lesion(phantom, before, frame, np.random.default_rng(seed))
    np.testing.assert_array_equal(phantom.image[share == 0], mask[share == 0])
    assert np.abs(phantom.image - mask)[share == 1].mean() > 0.1
    assert 0 < depth[share > 0.5].min() < 8
    assert 0 <= (depth - before).min() <= (depth - before).max() < 2.51


@needs_data
@pytest.mark.slow
def test_cutting_tissue_costs_more_than_cutting_csf_and_the_chiasm_is_taught_as_brain():
    file = DATA / "human/label_maps/training_seg_01.nii.gz"
    made = fine_head(Entry(file, None, "train", "labels"), AffineRefiner(Pyramid(read_volume(resources.TEMPLATE))))
    depth, worth = made.channels[:2]
    labels = resample(as_labels(read_volume(file)), made.grid, order=0)
    tissue, chiasm = FREESURFER.tissue(labels.data), labels.data == 85
    bridged = (brain_mask(labels).data > 0) & ~tissue & (depth > 2)
    assert worth[bridged].mean() < worth[tissue].mean() / 2
    assert depth[chiasm].min() > 0.5
    assert worth[chiasm].min() == 1


@pytest.mark.slow
def test_the_t1s_edge_follows_a_head_that_moved_before_the_next_sequence(tmp_path):
    first = head(2.0)
    motion = affine(Rotation.from_euler("xz", [4, -3], degrees=True).as_matrix(), [3, -4, 2])
    other = first.with_data(np.sqrt(first.data.clip(0))).moved(motion)
    save(first, tmp_path / "t1.nii"), save(other, tmp_path / "flair.nii"), save(head(4.0), tmp_path / "alone.nii")
    rows = [
        "t1.nii,a,train,T1w",
        "flair.nii,a,train,FLAIR",
        "distorted.nii,a,train,DWI",
        "unseen.nii,a,test,T2w",
        "alone.nii,b,train,T1w",
        "nobodys.nii,,train,T2w",
    ]
    (tmp_path / "data.csv").write_text("\n".join(["file,subject,split,contrast", *rows]))
    (still, _), (moved, _), (_, voxel_mm) = visit_heads(
        read_manifest(tmp_path / "data.csv"), Teacher(METHODS["npp"].weights)
    )
    np.testing.assert_allclose(voxel_mm, head(4.0).grid.spacing)  # a T1 by itself teaches thicker slices of itself
    truth = clean_result().volume("mask")
    target = Volume(moved.channels[0] > -BORDER_MM, moved.voxel_to_world)
    assert mask_dice(target, truth.moved(motion)) > max(0.95, mask_dice(target, truth) + 0.02)
    corners = np.array([[50, 60, 0], [-50, -80, 40]])
    apart = transform_points(moved.world_to_template @ motion - still.world_to_template, corners)
    assert np.abs(apart).max() < 0.5
