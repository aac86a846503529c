"""The tissue map and its chart, in the panel."""

import numpy as np
import pytest

from BrainPrepLib.imaging.labels import Tissue
from BrainPrepLib.methods.core.outputs import TISSUES
from BrainPrepLib.scene.views import figures
from support import clinical


def hue(colours):
    """Each colour without its grey, at unit length."""
    colours = np.asarray(colours, float)
    colours = colours - colours.mean(axis=-1, keepdims=True)
    return colours / np.linalg.norm(colours, axis=-1, keepdims=True)


@pytest.mark.coarse
def test_the_tissues_have_a_view_volumes_and_a_chart_and_are_saved_with_the_scene(user, tmp_path):
    user.add(clinical())
    next(box for option, box in user.panel.settings.options.items() if option.name == "tissues").click()
    user.apply()
    assert f"Ventricles {user.result.measures['ventricles_ml']:.4g} ml" in user.said

    user.click(user.panel.result.views["tissues"])
    labels, pixels = user.under(user.result.volume("tissues"), order=0), user.pixels()
    for tissue in (Tissue.GREY, Tissue.WHITE, Tissue.VENTRICLES):
        assert hue(np.median(pixels[labels == tissue], axis=0)) @ hue(TISSUES.legend.labels[tissue][1]) > 0.98
    assert np.median(np.ptp(pixels[labels == 0], axis=1)) == 0

    user.wait_for_knots()
    curves = figures.figures(user.session, user.screen)[figures.VARIATION][1]()
    at = dict(zip(np.round(10**curves.x, 3), curves.series["CJV"], strict=True))
    assert abs(at[0.1] - user.result.measures["cjv"]) < 0.02
    assert at[0.1] < 0.8 * at[10]

    before = user.voxels("tissues")
    with user.files_in(tmp_path):
        assert user.scene.WriteToMRB(str(tmp_path / "scene.mrb"))
        user.start_afresh()
        assert user.scene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    user.wait()
    np.testing.assert_array_equal(user.result.volume("tissues").data, before)
