import contextlib
import re

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from BrainPrepLib.flags import Code
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.formats.tables import read_table
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.labels import as_labels, brain_mask
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.measures.mask import Surroundings
from BrainPrepLib.methods.nn import patch_layers
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.methods.npp.mask.spill import with_spilled_signal
from BrainPrepLib.methods.npp.mask.surface import Surface
from BrainPrepLib.methods.npp.objective import ssim, total_variation
from BrainPrepLib.study.run.batch import shared_engine
from support import DATA, analyse, ball, clean_result, head, mask_dice, needs_data, over_mirror, save

RAMP = np.exp(np.linspace(-0.4, 0.4, head().data.shape[0], dtype=np.float32))[:, None, None]
POINTS = np.array([[50, 0, 0], [-50, -60, 0], [0, 30, 40]])


@pytest.fixture(scope="module")
def biased():
    return analyse(head().with_data(head().data * RAMP))


def test_bias_is_removed_and_white_matter_is_near_110(biased):
    result, clean = biased.result(), clean_result()
    brain, expected = result.volume("brain").data, clean.volume("brain").data
    np.testing.assert_allclose(brain, head().data * RAMP * result.volume("field").data, rtol=1e-5)
    inside = (brain > 0) & (expected > 0)
    assert np.log(brain[inside] / expected[inside]).std() < 0.2 * np.log((RAMP * inside)[inside]).std()
    assert np.percentile(brain[inside], 88) == pytest.approx(110, abs=5)


def test_a_larger_lambda_flattens_the_field_and_leaves_the_mask(biased):
    results = [biased.result(lam) for lam in (0.001, 0.01, 0.1, 1, 10)]
    logs = np.log([result.images["field"].data[result.images["mask"].data > 0] for result in results])
    assert np.diff(logs, axis=0).std(axis=1).min() > 0.01
    assert logs[-1].std() < 0.003
    assert [result.settings.live_value for result in results if "may fade" in " ".join(result.notes)] == [0.001, 0.01]
    assert results[0].images["mask"].same_as(results[-1].images["mask"])


@pytest.mark.parametrize("factor", [0.7, 1.6])
def test_a_lesion_is_kept_at_the_default_and_flagged_where_it_fades(factor):
    centre = transform_points(head().grid.world_to_voxel, [28, -15, 30])
    share = ndimage.gaussian_filter(ball(head().data.shape, 20, centre, head().grid.spacing).astype("f4"), 1)
    analysis, core = analyse(head().with_data(head().data * factor**share), register=False), share > 0.9
    result, inside = analysis.result(), clean_result().volume("mask").data > 0
    change = np.log(result.volume("field").data[core & inside] / clean_result().volume("field").data[core & inside])
    assert abs(change.mean() / np.log(factor)) < 0.2
    assert result.flags == ()
    assert any("one spot" in flag for flag in analysis.result(0.001).flags)
    assert analysis.suggest() >= 0.1


@needs_data
def test_a_real_infarct_stays_brighter_than_its_mirror():
    (row,) = (row for row in read_table(DATA / "mixed.csv") if "M2265_T2w" in row.file.name)
    centre = np.array(re.search(r"centred at (\S+) (\S+) (\S+)", row.text("notes")).groups(), float)
    result = analyse(read_volume(row.file)).result()
    assert 0.85 < over_mirror(result.volume("field").data, result.volume("mask"), result.to_template, centre) < 1.15


@needs_data
def test_a_real_infarct_on_diffusion_stays_inside_the_mask():
    scan = read_volume(DATA / "human/mixed/stroke_ads01_DWI.nii.gz")
    mask = analyse(scan, register=False, normalise=False).result().volume("mask").data > 0
    bright = ndimage.label(scan.data > 1.6 * np.median(scan.data[mask]))[0]
    infarct = bright == np.bincount(bright[bright > 0]).argmax()
    assert infarct.sum() * scan.grid.voxel_ml > 150
    assert mask[infarct].mean() > 0.999


@pytest.mark.parametrize("centre", [(-50, -30, -5), (15, -20, 58)])
def test_the_bright_rim_of_a_tumour_at_the_surface_is_not_taken_for_dura(centre):
    grid, brain = head().grid, clean_result().volume("mask").data > 0
    whole, core = (ball(grid.shape, mm, transform_points(grid.world_to_voxel, centre), grid.spacing) for mm in (25, 20))
    tumour = (whole > 0) & ndimage.binary_erosion(brain)
    filling = np.percentile(head().data[brain], 85) * np.where(core, 0.45, 1.6)
    scan = head().with_data(np.where(tumour, filling, head().data).astype(np.float32))
    assert analyse(scan, register=False, normalise=False).result().volume("mask").data[tumour].mean() > 0.99


def spilled(mask, image):
    scan = Volume(image, affine(1.0))
    return with_spilled_signal(mask, scan, Surroundings(scan, mask))


@pytest.mark.parametrize("black", [0, -500])
def test_bright_signal_that_joins_the_brain_is_kept_only_nearby_and_where_the_scalp_is_dark(black):
    shape = (90, 90, 90)
    brain, horn, apart = ball(shape, 30) > 0, np.zeros(shape, bool), ball(shape, 1.5, (45, 45, 79)) > 0
    horn[70:88, 43:47, 43:47] = True
    mask = Patch.of(Volume(brain.astype(np.uint8), affine(1.0)))
    image = np.where(horn | apart, 200.0, 100.0 * brain) + black
    added = (spilled(mask, image).whole().data > 0) ^ brain
    assert added[75:80, 44, 44].all()
    assert not added[82:].any()
    assert not added[~horn].any()
    with_scalp = np.where(ball(shape, 33) > 0, image, 150 + black)
    assert spilled(mask, with_scalp) is mask


def test_a_bright_eye_that_touches_the_brain_is_not_taken_for_its_spilled_signal():
    shape = (90, 90, 90)
    brain, eye = ball(shape, 30) > 0, ball(shape, 10, (73, 73, 45)) > 0
    image = np.where(eye | (ball(shape, 4, (66, 66, 45)) > 0), 200.0, 100.0 * brain)
    mask = Patch.of(Volume(brain.astype(np.uint8), affine(1.0)))
    assert (image[brain] == 200).any()
    assert not spilled(mask, image).whole().data[eye & ~brain].any()


@pytest.mark.parametrize(("wider_mm", "disputed"), [(-3.0, True), (0.0, False), (1.6, False), (4.5, True)])
def test_the_networks_dispute_a_bulge_or_an_unusual_width_but_not_a_usual_one(wider_mm, disputed):
    places = 2.0 * np.moveaxis(np.indices((50, 50, 50)), 0, -1) - 49
    depth = Volume(35 - np.linalg.norm(places, axis=-1), affine(2.0))
    assert Surface(depth, depth.data + wider_mm).disputed().data.any() == disputed
    bulge = np.linalg.norm(places - [35, 0, 0], axis=-1) < 10
    if not disputed:
        found = Surface(depth, depth.data + wider_mm + 3 * bulge).disputed().data
        assert found[bulge].any()
        assert not found[~bulge].any()


@needs_data
def test_a_bold_scan_whose_darkened_lobe_is_cut_off_is_flagged():
    result = analyse(read_volume(DATA / "human/mixed/prisma_sag_bold.nii.gz")).result()
    assert "probably wrong" in " ".join(result.flags)


@pytest.fixture(scope="module")
def short_of_the_vertex():
    scan = read_volume(DATA / "human/mixed/canon_b0.nii.gz")
    return scan, analyse(scan).result()


@needs_data
def test_what_the_networks_guess_beyond_a_scans_edge_raises_no_flag_about_the_mask(short_of_the_vertex):
    scan, result = short_of_the_vertex
    place = transform_points(scan.grid.world_to_voxel, result.doubtful_point)
    assert [flag for flag in result.flags if flag.code != Code.LESION_FADED] == []
    assert ((place >= -0.5) & (place <= np.array(scan.grid.shape) - 0.5)).all()


@needs_data
@pytest.mark.xfail(reason="the field's network takes this healthy scan's lopsided bias for disease", strict=True)
def test_a_healthy_diffusion_scan_raises_no_flag(short_of_the_vertex):
    assert short_of_the_vertex[1].flags == ()


@needs_data
@pytest.mark.xfail(reason="the two networks dispute 2.3 ml of this scan with the bundled weights", strict=False)
def test_the_networks_agree_on_a_scan_that_stops_short_of_the_vertex(short_of_the_vertex):
    assert short_of_the_vertex[1].measures["disputed_ml"] < 2


def test_the_suggested_lambda_is_the_default_for_a_strong_bias_and_high_for_none(biased):
    assert biased.suggest() == 0.1
    field = analyse(head(), strip=False).result().volume("field").data
    assert analyse(head().with_data(head().data * field)).suggest() >= 5


@pytest.mark.parametrize("mm", [-2, 3])
def test_a_border_moves_the_surface_by_that_distance_and_raises_no_flag(mm):
    plain, result = clean_result().volume("mask").data > 0, analyse(head(), border=mm, register=False).result()
    mask = result.volume("mask").data > 0
    depth = ndimage.distance_transform_edt(plain, 2) - ndimage.distance_transform_edt(~plain, 2)
    assert mask[depth > 2.1 - mm].all()
    assert not mask[depth < -2.1 - mm].any()
    assert (np.sign(int(mask.sum()) - plain.sum()), result.flags) == (np.sign(mm), ())
    assert result.measures["brain_ml"] == pytest.approx(mask.sum() * head().grid.voxel_ml)
    np.testing.assert_array_equal(result.volume("field").data > 0, mask)


@needs_data
def test_the_edge_is_freesurfers_on_a_scan_of_one_millimetre():
    scan, labels = (read_volume(DATA / f"human/mixed/aomic0002_{name}.nii.gz") for name in ("T1w", "labels"))
    mask = analyse(scan, register=False, normalise=False).result().volume("mask")
    assert mask_dice(mask, brain_mask(as_labels(labels))) > 0.972  # the coarse network alone has 0.953


def test_the_edge_network_answers_the_same_in_slabs_and_enlarges_as_torch_does(monkeypatch):
    torch.manual_seed(0)
    network = edge.EdgeNetwork((4, 6, 8)).requires_grad_(False)
    torch.nn.init.normal_(network.head.weight)
    inputs = torch.rand(2, 1, 40, 24, 32), torch.randn(2, 1, 20, 12, 16), torch.randn(2, 3, 5, 3, 4)
    monkeypatch.setattr(edge, "fast_precision", lambda device: contextlib.nullcontext())
    whole = network(*inputs)[0]
    assert (whole - inputs[1]).std() > 0.1
    monkeypatch.setattr(patch_layers, "_VALUES_PER_SLAB", 5000)
    assert torch.allclose(network(*inputs)[0], whole, atol=1e-4)
    monkeypatch.setattr(patch_layers.Enlarge, "onto", lambda layer, skip, below: skip + layer(below))
    assert torch.allclose(network(*inputs)[0], whole, atol=1e-4)


def test_each_step_can_be_switched_off():
    clean = clean_result()
    unstripped = analyse(head(), strip=False).result().volume("brain").data
    np.testing.assert_array_equal(unstripped > 0, head().data > 0)
    np.testing.assert_allclose(unstripped * clean.volume("mask").data, clean.volume("brain").data, rtol=1e-3)
    plain = analyse(head(), normalise=False, register=False).result()
    np.testing.assert_array_equal(plain.volume("brain").data, head().data * clean.volume("mask").data)
    assert plain.to_template is None
    assert plain.volume("registered") is None


@pytest.mark.parametrize("degrees", [(0, 0, 90), (0, 0, -90), (0, 0, 180), (30, 10, 20)])
def test_any_way_of_lying(degrees):
    pose = affine(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())
    result, clean = analyse(head().moved(pose)).result(), clean_result()
    assert bool(result.flags) == (180 in degrees)  # no true header turns a head that far
    assert mask_dice(result.volume("mask").moved(np.linalg.inv(pose)), clean.volume("mask")) > 0.99
    np.testing.assert_allclose(
        *(transform_points(m, POINTS) for m in (result.to_template @ pose, clean.to_template)), atol=1.5
    )


def test_a_template_of_ones_own_with_its_skull(tmp_path):
    pose = affine(Rotation.from_euler("x", 15, degrees=True).as_matrix(), [20, 30, -10])
    settings = Settings(template=save(head().moved(pose), tmp_path / "template.nii"))
    result = shared_engine().analyse(make_scan(head().data, head().voxel_to_world), settings).result()
    np.testing.assert_allclose(transform_points(result.to_template, POINTS), transform_points(pose, POINTS), atol=1.5)
    assert result.volume("registered").data.shape == head().data.shape


def test_the_terms_of_the_objective():
    a, b = torch.rand(2, 1, 1, 24, 24, 24, generator=torch.Generator().manual_seed(0))
    assert ssim(a, a).mean() == pytest.approx(1, abs=1e-4)
    assert ssim(a, b)[..., 3:-3, 3:-3, 3:-3].mean() == pytest.approx(0, abs=0.06)
    assert total_variation(0.5 * torch.arange(24.0).expand_as(a), torch.ones_like(a)) == pytest.approx(0.5)
