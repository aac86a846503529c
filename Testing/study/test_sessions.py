"""A mouse study: sessions as visits, and the paper's judgement of them."""

import re
import shutil

import numpy as np
import pytest
from scipy import ndimage

import mice
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.outlines import align_outlines
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.study.report.comparison import paired_p
from support import ball, bids_errors, record, run, save

LATER = mice.move((-5, 4, 8), (0.8, 0.5, -0.6))
FIRST, BOLD, CBV = "sub-a_ses-1_T2w", "sub-a_ses-1_task-rest_bold", "sub-a_ses-1_task-rest_cbv"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mice")
    mice.session(folder / "raw", "a", "1")
    mice.session(folder / "raw", "a", "2", LATER, runs=(), seed=10)
    mice.session(folder / "raw", "b", "1", runs=(), seed=20)
    mice.session(folder / "raw", "b", "2", LATER, runs=(), seed=30)
    assert run("run", folder / "raw", "-o", folder / "out", *options(folder), "--bids") == 0
    return folder


def options(folder):
    path = folder / "template.nii"
    return (
        "--method",
        "mouse",
        "--template",
        path if path.exists() else mice.template(folder),
        "--visits",
        "--nonlinear",
    )


def cases(folder):
    return folder / "out/sourcedata/brainprep"


def test_runs_and_later_sessions_rest_on_the_first_anatomy_and_only_its_runs_share_its_warp(site):
    first, points = record(cases(site) / FIRST), np.array([[3, 3, 1], [-3, -3, -1], [0, 4, 0]])
    for name, moved in ((BOLD, mice.BEFORE_RUNS), (CBV, mice.BEFORE_RUNS), ("sub-a_ses-2_T2w", LATER)):
        stored = record(cases(site) / name)
        to_first = np.array(stored["visit"]["to_base"])
        assert (stored["visit"]["rests_on"], stored["flags"]) == (FIRST, [])
        assert np.abs(transform_points(to_first @ moved, points) - points).max() < 0.1
        np.testing.assert_allclose(stored["to_template"], first["to_template"] @ to_first, atol=1e-6)
        warps = (read_volume(cases(site) / each / "jacobian.nii.gz").data for each in (name, FIRST))
        assert np.allclose(*warps, atol=0.01) == (name in (BOLD, CBV)), name


@pytest.mark.parametrize(("moved", "said_in"), [(mice.STILL, "notes"), (LATER, "flags")])
def test_a_run_with_nothing_to_see_inside_the_brain_is_aligned_by_its_outline(tmp_path, moved, said_in):
    raw = mice.session(tmp_path / "raw", "a", "1", runs=("bold",))
    image, brain = mice.head(mice.RUN, moved), mice.labels(mice.RUN, moved).data > 0
    inside = ndimage.binary_erosion(brain, np.ones((3, 1, 3)))
    image.data[inside] = np.random.default_rng(0).normal(100, 4, inside.sum())
    save(image, raw / f"sub-a/ses-1/func/{BOLD}.nii")
    for more in ((), ("--normalise",)):  # the second time, the alignment is read from the first
        assert run("run", raw, "-o", tmp_path / "out", "--method", "mouse", "--visits", *more) == 0
        stored, points = record(tmp_path / "out" / BOLD), np.array([[3, 3, 1], [-3, -3, -1], [0, 4, 0]])
        assert "only their outlines" in " ".join(stored[said_in])
        to_first = np.array(stored["visit"]["to_base"])
        assert np.abs(transform_points(to_first @ moved, points) - points).max() < 0.3  # a voxel


@pytest.mark.parametrize("seed", range(3))
def test_outlines_are_matched_in_a_slab_that_has_lost_a_part(seed):
    rng, slab = np.random.default_rng(seed), Grid.centred((60, 12, 40), (0.25, 0.7, 0.25), 0)
    moved = mice.move(rng.normal(0, 4, 3), rng.normal(0, 0.5, 3))
    whole, part = (
        each.with_data((each.data > 0).astype("u1")) for each in (mice.labels(mice.STANDARD), mice.labels(slab, moved))
    )
    part.data[ball(slab.shape, 2.5, (45, 5, 12), slab.spacing) > 0] = 0
    points = np.array([[3, 3, 1], [-3, -3, -1], [0, 4, 0]])
    found = align_outlines(Patch.of(part), Patch.of(whole), [])
    assert np.abs(transform_points(found @ moved, points) - points).max() < 0.1


def test_the_derivatives_are_valid_and_a_cbv_run_is_functional(site):
    assert bids_errors(site / "out") == []
    names = {path.name.removeprefix("sub-a_ses-1_task-rest_") for path in (site / "out/sub-a/ses-1/func").iterdir()}
    assert {"space-template_desc-preproc_cbv.nii.gz", "from-template_to-bold_mode-image_desc-warp_xfm.nii.gz"} <= names
    assert not any("T1w" in path.name for path in (site / "out/sub-a").rglob("*"))


def test_without_visits_the_runs_are_said_to_be_passed_over(site, tmp_path, capsys):
    assert run("run", mice.session(tmp_path / "raw", "a", "1"), "-o", tmp_path / "out", "--method", "mouse") == 0
    assert "Passed over: 1 bold, 1 cbv" in capsys.readouterr().out


def test_an_edit_of_the_anatomy_reaches_its_runs(site, tmp_path):
    copy = shutil.copytree(site, tmp_path / "site")
    path = cases(copy) / FIRST / "mask.nii.gz"
    mask, before = read_volume(path), read_volume(cases(copy) / BOLD / "mask.nii.gz")
    save(mask.with_data((mask.data * (np.arange(80) < 54)[:, None, None]).astype("u1")), path)
    assert run("run", copy / "raw/sub-a/ses-1", "-o", copy / "out", *options(copy)) == 0
    after = read_volume(cases(copy) / BOLD / "mask.nii.gz")
    right = transform_points(np.linalg.inv(mice.BEFORE_RUNS) @ after.voxel_to_world, np.indices(after.data.shape).T).T[
        0
    ]
    assert before.data[right > 3.2].sum() > 100 and not after.data[right > 3.2].any()
    np.testing.assert_array_equal(after.data[right < 1.5], before.data[right < 1.5])


def table(page, name):
    body = re.search(f'<table id="{name}">(.*?)</table>', page)[1]
    return [re.findall("<td[^>]*>(.*?)</td>", row) for row in body.split("<tr>")[2:]]


def test_the_report_judges_each_contrast_apart(site, capsys):
    run_grid = read_volume(cases(site) / BOLD / "mask.nii.gz")
    save(run_grid.with_data(np.full(run_grid.data.shape, 0.001, "f4")), site / "p.nii")
    standard = mice.labels(mice.STANDARD)
    save(standard.with_data(np.where(standard.data > 0, 1.96, 0).astype("f4")), site / "z.nii")
    (site / "maps.csv").write_text(f"file,statistic,kind\n{BOLD},p.nii,p\nraw/sub-a/ses-1/func/{CBV}.nii,z.nii,Z\n")
    assert run("report", site / "out", "--statistics", site / "maps.csv") == 0
    page = (site / "out/report.html").read_text(encoding="utf-8")
    found = {row[0]: row for row in table(page, "conservation")}
    assert [(name, row[3], row[6][:3]) for name, row in found.items()] == [
        ("T2w", "4", ""),
        ("bold", "1", "3 ("),
        ("cbv", "1", "1.3"),
    ]
    assert [row[0] for row in table(page, "variance")] == ["T2w"] * 3 and "Not done for bold" in page
    assert page.count('class="sessions"') == 2
    (site / "maps.csv").write_text(f"file,statistic,kind\n{BOLD},p.nii,t\n")
    assert run("report", site / "out", "--statistics", site / "maps.csv") == 1
    assert re.search("line 2: .*degrees of freedom", capsys.readouterr().err)
    for dof, cause in (("1,200", "thousands"), ("nan", "degrees of freedom")):
        (site / "maps.csv").write_text(f'file,statistic,kind,dof\n{BOLD},p.nii,t,"{dof}"\n')
        assert run("report", site / "out", "--statistics", site / "maps.csv") == 1
        assert re.search(f"line 2: .*{cause}", capsys.readouterr().err)


def test_two_workflows_are_compared_on_the_scans_that_they_share(site, tmp_path):
    scans = [
        shutil.copy(path, tmp_path / f"<i>{n}.nii") for n, path in enumerate(sorted(site.glob("raw/*/*/anat/*"))[:3])
    ]
    assert run("run", *scans, "-o", tmp_path / "other", *options(site)[:4]) == 0
    assert run("report", site / "out", tmp_path / "other") == 0
    page = (site / "out/comparison.html").read_text(encoding="utf-8")
    assert ["nonlinear", "True", "False"] in table(page, "choices")
    assert [row[:3] for row in table(page, "measures")][:2] == [["T2w", "VCF", "3"], ["T2w", "SCF", "3"]]
    assert [row[0] for row in table(page, "pairs")] == ["1"] * 3
    assert BOLD in page
    assert "<i>" not in page
    assert run("report", site / "out", tmp_path) == 1


def test_a_subjects_scans_count_once_in_the_paired_test():
    assert paired_p([2, 3, 4, 5, 6], [1] * 5, list("abcde")) == pytest.approx(2 / 32)
    assert paired_p([2, 3, 4, 5, 6], [1] * 5, list("aaabb")) == pytest.approx(2 / 4)
