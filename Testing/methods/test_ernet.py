import itertools

import numpy as np
import pytest
import torch

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.ernet.network import transform
from BrainPrepLib.methods.ernet.objective import local_correlation
from BrainPrepLib.study.run.batch import shared_engine
from support import analyse, clean_result, head, save


def test_stages_only_remove_and_their_number_is_the_users():
    result = analyse(head(), "ernet", extraction_stages=3, registration_stages=2, refine=False).result()
    titles = [stage.title for stage in result.stages]
    assert titles == ["Input", "Extraction 1", "Extraction 2", "Extraction 3", "Registration 1", "Registration 2"]
    kept = [stage.image.data > 0 for stage in result.stages[:4]]
    assert kept[1].sum() < 0.7 * kept[0].sum()
    assert kept[2].sum() < 0.98 * kept[1].sum()
    assert not any((later & ~earlier).any() for earlier, later in itertools.pairwise(kept))


def test_the_image_decides_the_edge():
    """Where the cortex has wasted away, the template's outline would not follow."""
    mask = clean_result("ernet").volume("mask")
    rim = (mask.data > grow(mask, -4).data) & (np.indices(mask.data.shape)[2] > 50)
    wasted = analyse(head().with_data(np.where(rim, 0.15 * head().data, head().data)), "ernet", refine=False)
    assert wasted.result().volume("mask").data[rim].mean() < 0.5


def test_the_network_alone_undoes_a_shift():
    padded = Volume(np.pad(head().data, [(0, 0), (0, 0), (0, 4)]), affine(0.9, [8, -5, 3]) @ head().voxel_to_world)
    result = analyse(padded, "ernet", refine=False).result()
    points = np.array([[50, 0, 0], [-50, -60, 0], [0, 30, 40]])
    assert np.abs(transform_points(result.to_template @ affine(0.9, [8, -5, 3]), points) - points).max() < 4


def test_another_template_is_refused(tmp_path):
    settings = Settings("ernet", template=save(head(), tmp_path / "other.nii"))
    with pytest.raises(InputError, match=r"trained for the template MNI152.*other\.nii"):
        shared_engine().analyse(make_scan(head().data, head().voxel_to_world), settings)


def test_the_transformer_layer_follows_the_projects_axes():
    rng = np.random.default_rng(0)
    data, matrix = (
        rng.random((12, 12, 12), np.float32),
        affine(np.eye(3) + rng.normal(0, 0.2, (3, 3)), [0.1, -0.2, 0.3]),
    )
    unit = Grid.centred((12,) * 3, 2 / 12, 0)
    expected = resample(Volume(data, unit.voxel_to_world), unit.moved(matrix)).data
    found = transform(torch.tensor(data)[None, None], torch.tensor(matrix).float(), 12)[0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_local_correlation_is_pearsons_squared():
    a, b = torch.rand(2, 1, 1, 9, 9, 9, generator=torch.Generator().manual_seed(0))
    expected = np.corrcoef(a.ravel(), (a + b).ravel())[0, 1] ** 2
    assert local_correlation(a, a + b, 9)[0, 0, 4, 4, 4] == pytest.approx(expected, abs=1e-3)
