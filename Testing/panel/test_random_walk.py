"""A reader who does anything at any time. After each step, the rendered views and the disk must tell one story.

The walk knows only widgets, keys, the scene's nodes, pixels and files, and nothing of how the panel works.
"""

import shutil

import numpy as np
import pytest
from scipy import ndimage

from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.quality import pictures
from BrainPrepLib.scene.mrml import nodes
from BrainPrepLib.study.review.worklist import Worklist
from support import clinical, run, save
from trivial import TRIVIAL, small_template

STEPS = 45


def patient(number):
    """Each lies elsewhere in the scanner and has other units, so that one's picture is no match for another's."""
    scan = clinical(3.0, axis=(2, 1, 2, 0)[number % 4])
    return scan.with_data(scan.data * 30.0 ** (number % 3)).moved(affine(offset=[25 * number, -20 * number, 0]))


@pytest.fixture(scope="module")
def processed(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("walk")
    for number in range(3):
        save(patient(number), folder / f"case{number}.nii")
    template = save(small_template(), tmp_path_factory.mktemp("template") / "template.nii")
    assert run("run", folder, "-o", folder / "brainprep", *TRIVIAL, "--template", template) == 0
    return folder


class Walk:
    def __init__(self, user, folder, seed):
        self.user, self.folder, self.rng = user, folder, np.random.default_rng(seed)
        self.scans = {f"case{number}": patient(number) for number in range(3)}
        self.seen = {}  # for each case, the masks that were on screen when a rating key was pressed
        self.painted = {}  # for each case, the stroke that must reach the disk
        self.trail = []

    def mask(self):
        """The named scan's segment, on its own grid."""
        if (node := self.segmentation()) is not None:
            return nodes.read_segments(node, self.scans[self.user.named].grid, ["Brain"]).whole()
        return None

    def segmentation(self):
        found = nodes.of_class(self.user.scene, "vtkMRMLSegmentationNode")
        return next((node for node in found if node.GetName().startswith(f"{self.user.named} mask")), None)

    def key(self):
        self.user.press(self.rng.choice(list("npolctdw0.,mr")))

    def view(self):
        self.user.panel.result.views[self.rng.choice(["mask", "mask", "before and after", "field", "edges"])].trigger()

    def drag(self):
        self.user.drag_lambda(*self.rng.integers(60, 201, 3).tolist())

    def paint(self):
        if self.segmentation() is not None:
            self.user.stroke(0.08)
            self.painted[self.user.named] = self.mask().data

    def paint_and_cancel(self):
        self.paint()
        self.user.press(".")
        self.user.panel.process.cancel.click()

    def paint_and_kill(self):
        self.paint()
        self.user.press(",")
        self.user.kill_worker()

    def undo(self):
        self.painted.clear()
        self.user.press("u")

    def rate(self):
        self.user.wait()
        self.user.pause(0.9)
        named, mask = self.user.named, self.mask()
        if mask is not None and self.draws(named):
            self.seen.setdefault(named, []).append(mask.data)
        self.user.press(self.rng.choice(["a", "x"]))

    def load(self):
        name = f"loaded{len(self.scans)}"
        self.scans[name] = patient(3)
        self.user.load(self.scans[name], name)

    def go_back(self):
        self.user.show_case(f"case{self.rng.integers(3)}")

    def close_scene(self):
        self.user.scene.Clear(0)
        self.user.pause(0.1)
        self.user.open(self.folder)

    def draws(self, name):
        """By the picture, in the scan's space. In the template's all brains are alike, so there the name must do."""
        user, background = self.user, self.user.background()
        if background is None or name not in self.scans:
            return False
        if background.GetImageData().GetDimensions() == small_template().grid.shape:
            layers = (user.layers().GetBackgroundVolumeID(), user.layers().GetForegroundVolumeID())
            names = [user.scene.GetNodeByID(each).GetName() for each in layers if each]
            return all(each.startswith(("BrainPrep", name)) for each in names)
        drawn, expected = ndimage.gaussian_filter(user.pixels().max(axis=2), 2), user.under(self.scans[name])
        if not expected.any():  # the views lie beside this scan, so there is nothing to tell it by
            return background.GetName().startswith(name) and not drawn.any()
        return np.corrcoef(drawn.ravel(), np.minimum(expected, np.percentile(expected, 80) + 1e-9).ravel())[0, 1] > 0.8

    def check_views(self):
        user, named = self.user, self.user.named
        if named not in self.scans or user.background() is None:
            return
        assert self.draws(named), f"{named} is named, and {user.background().GetName()} is drawn"
        if (mask := self.mask()) is None:
            assert user.count(pictures.OUTLINE) == 0, "another scan's outline is drawn"
        elif user.background().GetImageData().GetDimensions() == mask.data.shape:
            inside = user.under(mask) > 0.99
            if inside.sum() > 500 and not user.layers().GetForegroundVolumeID():
                assert 50 < np.median(user.pixels()[..., 2][inside]) < 240, "the brain is black, or burnt out"

    def check_disk(self):
        for item in Worklist(self.folder / "brainprep").as_on_disk():
            name = item.case.name
            stored = read_volume(self.folder / "brainprep" / name / "mask.nii.gz").data
            if item.review.ratings:
                last = self.seen.get(name, [None])[-1]
                assert np.array_equal(stored, last), f"{name} is rated, but its mask is not the one that was seen"
            if name in self.painted and name != self.user.named:
                assert np.array_equal(stored, self.painted.pop(name)), f"a stroke on {name} was lost"

    def go(self):
        steps = {self.key: 8, self.view: 4, self.drag: 2, self.paint: 2, self.rate: 6, self.go_back: 4, self.undo: 1}
        steps |= {self.paint_and_cancel: 1, self.paint_and_kill: 1, self.load: 1.5, self.close_scene: 0.7}
        self.user.open(self.folder)
        chances = np.array(list(steps.values()))
        for index in self.rng.choice(len(steps), STEPS, p=chances / chances.sum()):
            step = list(steps)[index]
            self.trail.append(step.__name__)
            step()
            self.user.pause(0.12)
            self.check_views()  # also while the worker is still at it
            self.user.wait()
            self.check_views()
            self.check_disk()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.trivial
def test_the_views_and_the_disk_agree_whatever_the_reader_does(user, processed, tmp_path, seed):
    shutil.copytree(processed, tmp_path, dirs_exist_ok=True)
    walk = Walk(user, tmp_path, seed)
    try:
        walk.go()
    except AssertionError as error:
        raise AssertionError(f"after {', '.join(walk.trail)}") from error
    assert walk.seen, "nothing was ever rated"
