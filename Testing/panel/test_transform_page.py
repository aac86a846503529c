"""The panel carries a node as `apply` carries a file, and says the same about it."""

import numpy as np
import pytest
from scipy import ndimage

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core.outputs import LABEL_MAP, SEGMENTATION, VOLUME
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.scene.mrml import nodes, parameters
from support import save
from trivial import region, small_head

pytestmark = pytest.mark.trivial


@pytest.fixture
def registered(user, tmp_path):
    template = save(small_head().moved(affine(offset=[11, -7, 3])), tmp_path / "template.nii")
    user.add(small_head())
    user.do(user.session.configure, Settings("trivial", template=template))
    user.apply()
    return user


def carry(user, node, interpolation="auto"):
    page = user.panel.compare.carry
    page.way.setCurrentIndex(0)
    page.interpolation.setCurrentIndex(page.interpolation.findText(interpolation))
    user.choose(page.node, node)
    user.click(page.carry)
    page.interpolation.setCurrentIndex(0)
    return nodes.voxels(user.scene.GetFirstNodeByName(user.said.split("“")[1].split("”")[0]))


def add(user, kind, volume):
    """The panel opens a volume that is added, so the scan is chosen again."""
    scan, node = user.screen.node, user.scene.AddNewNodeByClass(kind, user.scene.GenerateUniqueName("mine"))
    nodes.write_volume(node, Patch.filling(volume))
    user.wait()
    user.choose(user.panel.process.volume, scan)
    return node


def test_a_volume_keeps_large_labels_and_nan_and_the_decision_can_be_overruled(registered):
    inside = region(small_head(), [0, -10, 10], 30).data > 0
    labels = np.where(np.indices(inside.shape)[0] > 20, 182305689, 182305693).astype("i4") * inside
    node = add(registered, VOLUME, small_head().with_data(labels))
    assert np.unique(carry(registered, node)).tolist() == [0, 182305689, 182305693]
    assert "taken for labels" in registered.said
    assert len(np.unique(carry(registered, node, "linear"))) > 3
    p = add(registered, VOLUME, small_head().with_data(np.where(inside, 0.5, np.nan).astype("f4")))
    np.testing.assert_array_equal(np.unique(carry(registered, p)), [0.5, np.nan])


def test_a_segmentation_finer_than_its_scan_keeps_its_thin_lesions(registered):
    plates = np.zeros((30, 30, 70), "u1")
    plates[5:20, 5:20, 3::11] = 1
    node = registered.scene.AddNewNodeByClass(SEGMENTATION, "drawn")
    node.GetSegmentation().AddEmptySegment("plates")
    nodes.write_segment(node, "plates", Patch.of(Volume(plates, Grid.centred(plates.shape, 1.0, 0).voxel_to_world)))
    assert ndimage.label(carry(registered, node))[1] == 7
    assert "of 7 regions fell between" in registered.said


def test_a_lesion_of_the_scans_shape_that_lies_elsewhere_is_pointed_out(user, tmp_path, monkeypatch):
    drawn = region(small_head(), [20, 0, 20], 14).moved(affine(offset=[9, 0, 0]))
    user.add(small_head())
    monkeypatch.setattr(user.panel.process, "ask_file", lambda title: save(drawn, tmp_path / "drawn.nii"))
    user.click(user.panel.process.lesion_file)
    assert "by up to 9 mm" in user.said
    user.do(
        parameters.set_companion,
        user.screen.node,
        "lesion",
        add(user, LABEL_MAP, drawn.moved(affine(offset=[3, 0, 0]))),
    )
    user.apply()
    assert "by up to 12 mm" in user.said
