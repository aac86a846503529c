"""With `--visits --nonlinear`, Jacobians and volumes are those of the visit that they are filed under."""

import json
import shutil

import numpy as np
import pytest

import brainprep
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.resample import values_at
from BrainPrepLib.study.inputs.digests import text_digest
from support import head, rate, record, rows, run, save
from trivial import TRIVIAL, _inner_part, region

CENTRE = np.array([0.0, -15, 15])  # between the lateral ventricles
LATER = ("visit2_T1", "T1_again")


def with_wider_ventricles(volume):
    offsets = np.stack(volume.grid.coordinates(), axis=-1) - CENTRE
    growth = 1 + 0.55 * np.exp(-(offsets**2).sum(axis=-1, keepdims=True) / (2 * 25**2))
    return volume.with_data(values_at(volume, CENTRE + offsets / growth))


def process(folder):
    options = ("--template", folder / "template.nii", "--template-labels", folder / "atlas.nii", "--nonlinear")
    assert run("run", folder / "in", "-o", folder / "out", *TRIVIAL, "--visits", *options) == 0
    return {row["case"]: row for row in rows(folder / "out/summary.csv")}


@pytest.fixture(scope="module")
def grown(trivial_method, tmp_path_factory):
    """The study's folder, and by how much the ventricles have truly grown."""
    folder, first = tmp_path_factory.mktemp("grown"), head(4.0)
    brain = _inner_part(first.with_data(first.data > 0.1 * np.percentile(first.data, 99))).whole().data
    ventricles = first.with_data((region(first, CENTRE, 28).data * (first.data < 60)).astype("u1"))
    save(first.with_data(first.data * brain), folder / "template.nii")
    save(ventricles, folder / "atlas.nii")
    save(first, folder / "in/anna/visit1/T1.nii")
    second = with_wider_ventricles(first)
    save(second, folder / "in/anna/visit2/T1.nii")
    save(second.with_data(2 * second.data), folder / "in/anna/visit2/T1_again.nii")
    process(folder)
    return folder, with_wider_ventricles(ventricles).data.sum() / ventricles.data.sum()


def test_grown_ventricles_show_in_the_later_visits_volumes_and_jacobians(grown):
    (folder, truth), out = grown, grown[0] / "out"
    inside = read_volume(folder / "atlas.nii").data > 0
    first, *later = (float(rows(out / name / "atlas_volumes.csv")[0]["ml"]) for name in ("visit1_T1", *LATER))
    assert truth > 1.8
    assert np.divide(later, first) == pytest.approx([truth, truth], rel=0.2)
    jacobians = [read_volume(out / name / "jacobian.nii.gz").data[inside].mean() for name in ("visit1_T1", *LATER)]
    assert jacobians == pytest.approx([1, truth, truth], rel=0.2)


@pytest.mark.parametrize("is_accepted", [False, True])
def test_a_visit_that_an_earlier_release_gave_the_baselines_warp_is_made_again_or_flagged(grown, tmp_path, is_accepted):
    out = shutil.copytree(grown[0], tmp_path, dirs_exist_ok=True) / "out"
    anchor = next(name for name in LATER if record(out / name)["visit"]["is_anchor"])
    base, stored = record(out / "visit1_T1"), record(out / anchor)
    taken = base["sha256"]["input"], base["to_template"], base["file_sha256"]["warp.nii.gz"]
    stored["visit"]["identity"] = text_digest(taken, [])
    del stored["measures"]["own_warp"]
    (out / anchor / "result.json").write_text(json.dumps(stored))
    assert all("the baseline's warp" in brainprep.load(out / name).flags[0] for name in LATER)
    for name in LATER if is_accepted else ():
        rate(out, name)
    table = process(tmp_path)
    assert [table[name]["status"] == "out of date" for name in LATER] == [is_accepted] * 2
    assert ("the baseline's warp" in table[anchor]["flags"]) == is_accepted
    assert ("own_warp" in record(out / anchor)["measures"]) != is_accepted
