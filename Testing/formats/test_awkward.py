"""Files that people really bring. Each gives the right result, or says what is wrong."""

import errno
import os
import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import brainprep
from BrainPrepLib import resources, scratch
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan, read_volume
from BrainPrepLib.formats.nifti import read_frames
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine
from BrainPrepLib.imaging.resample import resample, shrink
from support import analyse, ball, clean_result, head, record, run, save
from trivial import TRIVIAL


def flags_of(data):
    return " ".join(analyse(head().with_data(data), register=False).result().flags)


def scaled(top, percentile):
    inside = head().data[clean_result().volume("mask").data > 0]
    return np.rint(head().data * top / np.percentile(inside, percentile)).astype(np.int64)


@pytest.mark.parametrize(("kind", "top"), [("i2", 32767), ("i1", 127), ("u2", 65535), ("u1", 255)])
def test_overflow_is_named(kind, top):
    assert "overflowed" in flags_of(scaled(top, 97).astype(kind))


def test_saturation_is_measured_and_a_clipped_scalp_is_not_flagged():
    assert "saturated: 30%" in flags_of(scaled(4095, 70).clip(0, 4095))
    assert flags_of(scaled(255, 99.9).clip(0, 255)) == ""


def nrrd(path, volume, *fields, scale=1.0, placed=True):
    """Channels, if there are any, come last in `volume`, and first in the file."""
    data = np.moveaxis(volume.data, 3, 0) if volume.data.ndim == 4 else volume.data
    vectors = [f"({','.join(map(str, scale * v))})" for v in (RAS_TO_LPS @ volume.voxel_to_world)[:3].T]
    axes = ["none"] * (data.ndim - 3) + vectors[:3]
    space = ["space: LPS", f"space directions: {' '.join(axes)}", f"space origin: {vectors[3]}"] * placed
    sizes = f"dimension: {data.ndim}\nsizes: {' '.join(map(str, data.shape))}"
    lines = ["NRRD0005", "type: float", sizes, "endian: little", "encoding: raw", *space, *fields]
    path.write_bytes("".join(f"{line}\n" for line in lines).encode() + b"\n" + data.astype("<f4").tobytes("F"))
    return path


@pytest.mark.parametrize(
    ("unit", "scale"), [("microns", 1000), ("um", 1000), ("cm", 0.1), ("meters", 0.001), ("mm", 1)]
)
def test_nrrd_units(tmp_path, unit, scale):
    scan = read_scan(nrrd(tmp_path / "a.nrrd", head(6.0), "space units: " + f'"{unit}" ' * 3, scale=scale))
    assert scan.volume.grid.matches(head(6.0).grid)
    assert scan.flags == ()


def test_no_orientation_is_flagged_in_any_format(tmp_path):
    assert "left and right" in read_scan(nrrd(tmp_path / "a.nrrd", head(6.0), "spacings: 6 6 6", placed=False)).flags[0]
    sitk.WriteImage(sitk.GetImageFromArray(head(6.0).data), meta := tmp_path / "a.mha")
    assert read_scan(meta).flags == ()
    meta.write_bytes(meta.read_bytes().replace(b"TransformMatrix", b"Comment"))
    assert "left and right" in read_scan(meta).flags[0]


@pytest.mark.parametrize("method", ["npp", "mouse"])
def test_an_absurd_grid_is_refused(tmp_path, method):
    huge = save(head(6.0).moved(affine(100)), tmp_path / "huge.nii")
    with pytest.raises(brainprep.BrainPrepError, match="which no head is"):
        brainprep.process(huge, method=method)
    with pytest.raises(brainprep.BrainPrepError, match=r"huge.nii.*which no head is"):
        brainprep.process(
            save(head(4.0).moved(affine(0.1 if method == "mouse" else 1)), tmp_path / "a.nii"),
            method=method,
            template=huge,
        )


def references(folder):
    mask = clean_result().volume("mask")
    soft, brain = ndimage.gaussian_filter(mask.data.astype("f4"), 1), head().data * mask.data
    classes = np.digitize(head().data, [50, 95])
    frames = [mask.data * (classes == n) for n in range(3)]
    skin = ndimage.binary_dilation(mask.data, iterations=5)
    segments = [
        f"Segment{n}_{key}:={value}"
        for n, name in enumerate(("Skin", "Brain"))
        for key, value in (("ID", n), ("Name", name), ("Layer", n), ("LabelValue", 1))
    ]
    layers = mask.with_data(np.stack([skin, mask.data], 3))
    return {
        "bytes": (lambda: save(mask.with_data((255 * soft).round().astype("u1")), folder / "r.nii"), "probabilities"),
        "percent": (lambda: save(mask.with_data(100 * soft), folder / "r.nii"), "probabilities"),
        "stripped": (lambda: save(mask.with_data(brain / brain.max()), folder / "r.nii"), "stripped image"),
        "standardised": (lambda: save(mask.with_data((brain - 80.1) * mask.data), folder / "r.nii"), "stripped image"),
        "frames": (lambda: save(mask.with_data(np.stack([1 - mask.data, *frames], 3)), folder / "r.nii"), "union"),
        "layers": (
            lambda: nrrd(folder / "r.seg.nrrd", layers, "kinds: list domain domain domain", *segments),
            ": Brain.",
        ),
    }


@pytest.mark.parametrize("kind", ["bytes", "percent", "stripped", "standardised", "frames", "layers"])
def test_references_of_any_kind(tmp_path, kind):
    write, said = references(tmp_path)[kind]
    result = brainprep.process(save(head(), tmp_path / "a.nii"), reference=write(), register=False)
    assert result.metrics["dice"] > 0.99
    assert said in " ".join(result.notes)
    assert result.status == "ok"


def test_a_misplaced_reference_and_labels_alone_are_mentioned(tmp_path):
    moved = save(clean_result().volume("mask").moved(affine(offset=[60, 0, 0])), tmp_path / "r.nii")
    result = brainprep.process(save(head(), tmp_path / "a.nii"), reference=moved, labels=moved)
    assert "placed elsewhere" in result.flags[0]
    assert "no Dice by structure" in " ".join(result.notes)


def test_a_lesion_map_is_no_head():
    with pytest.raises(InputError, match="looks like a mask"):
        analyse(head().with_data(ball(head().data.shape, 6, (25, 30, 70))))


def test_a_studys_averaged_template_flags_nothing_and_mni_is_named(tmp_path):
    scan = save(head(), tmp_path / "scan.nii")
    assert run("run", scan, "-o", tmp_path / "mni") == 0
    header = nib.load(tmp_path / "mni/scan/registered.nii.gz").header
    assert (header["qform_code"], header["sform_code"], header.get_xyzt_units()[0]) == (4, 4, "mm")
    np.testing.assert_allclose(header.get_qform(), read_volume(resources.TEMPLATE).voxel_to_world, atol=1e-4)
    brain = shrink(clean_result().volume("registered"), 2)
    mean = save(
        brain.with_data(ndimage.uniform_filter(brain.data.astype(float), 4).clip(0).round(3)), tmp_path / "mean.nii"
    )
    assert brainprep.process(scan, template=mean).flags == []


def series(path, count, spacing=6.0):
    gains = np.linspace(1, 2, count, dtype="f4")
    return save(head(spacing).with_data(head(spacing).data[..., None] * gains), path)


def test_a_long_series_is_registered_at_its_own_size(tmp_path):
    assert run("run", series(tmp_path / "bold.nii", 101), "-o", tmp_path) == 0
    registered = nib.load(tmp_path / "bold/registered.nii.gz")
    assert (registered.shape[3], registered.header["sform_code"]) == (101, 4)
    np.testing.assert_allclose(registered.header.get_zooms()[:3], 6, atol=0.1)
    assert "over 100 frames" in " ".join(record(tmp_path / "bold")["notes"])
    stored = brainprep.load(tmp_path / "bold").registered.get_fdata()
    np.testing.assert_allclose(stored[..., -1], 2 * stored[..., 0], rtol=1e-4, atol=1e-3)
    ours = sitk.ReadImage(tmp_path / "bold/registered.nii.gz")[:, :, :, 0]
    transform = sitk.ReadTransform(tmp_path / "bold/to_template.tfm")
    theirs = sitk.Resample(sitk.ReadImage(tmp_path / "bold/brain.nii.gz")[:, :, :, 0], ours, transform)
    assert np.abs(sitk.GetArrayFromImage(ours - theirs))[3:].max() < 0.1
    assert run("report", tmp_path) == 0


def test_a_short_series_keeps_the_templates_grid_and_is_never_whole_in_memory(tmp_path):
    scan = series(tmp_path / "bold.nii", 14)
    clean_result()
    tracemalloc.start()
    assert run("run", scan, "-o", tmp_path) == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    frames = read_frames(tmp_path / "bold/registered.nii.gz")
    assert frames.grid.matches(read_volume(resources.TEMPLATE).grid)
    assert frames.count == 14
    assert peak < 200e6  # the brain's box alone is 20 MB a frame


def test_a_chosen_voxel_size(tmp_path):
    scan = save(head(), tmp_path / "a.nii")
    coarse = brainprep.process(scan, voxel_size=3).registered
    assert coarse.header.get_zooms() == (3, 3, 3)
    fine = resample(clean_result().volume("registered"), read_volume(save_image(coarse, tmp_path)).grid)
    assert np.corrcoef(fine.data.ravel(), coarse.get_fdata().ravel())[0, 1] > 0.995
    assert [run("run", scan, "-o", tmp_path, "--voxel-size", size) for size in ("big", "0", "0.01")] == [2, 2, 1]


def save_image(image, folder):
    image.to_filename(folder / "image.nii")
    return folder / "image.nii"


def test_kstrip_keeps_every_frame(tmp_path):
    scan = series(tmp_path / "a.nii", 3, 4.0)
    assert run("run", scan, "-o", tmp_path, "--method", "kstrip", "--kspace-output", "network") == 0
    for name in ("brain", "kspace"):
        data = np.abs(np.asarray(nib.load(tmp_path / f"a/{name}.nii.gz").dataobj))
        np.testing.assert_allclose(data.sum(axis=(0, 1, 2)) / data[..., 0].sum(), [1, 1.5, 2], rtol=1e-3)


def test_par_dynamics_of_differing_scales():
    path = Path(nib.__file__).parent / "tests/data/phantom_varscale.PAR"
    scan, theirs = read_scan(path), nib.load(path).get_fdata()
    np.testing.assert_allclose(scan.frames.sum(axis=(0, 1, 2)), theirs.sum(axis=(0, 1, 2)), rtol=1e-3)
    assert scan.frame_seconds == 2


def test_a_session_with_nothing_to_take_is_named(trivial_method, tmp_path, capsys):
    (tmp_path / "dataset_description.json").write_text("{}")
    for name in ("ses-1/anat/sub-1_ses-1_T1w", "ses-2/anat/sub-1_ses-2_inv-1_MP2RAGE"):
        save(head(6.0), tmp_path / f"sub-1/{name}.nii")
    assert run("run", tmp_path, "-o", tmp_path / "derivatives/out", *TRIVIAL) == 0
    assert "ses-2 has only MP2RAGE" in capsys.readouterr().out


def test_a_file_that_was_never_fetched(tmp_path):
    (tmp_path / "linked.nii.gz").symlink_to("../.git/annex/objects/aa/bb/MD5E-s1--0.nii.gz")
    (tmp_path / "pointer.nii.gz").write_text("/annex/objects/MD5E-s1--0.nii.gz\n")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="datalad get"):
            read_scan(path)


def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    with pytest.raises(InputError, match=r"temporary folder .* is full"):
        read_scan(Path(nib.__file__).parent / "tests/data/phantom_varscale.PAR")


def test_where_links_are_refused_a_read_only_file_gets_a_removable_copy(tmp_path, monkeypatch):
    def refused(*_):
        raise OSError(errno.EPERM, "as on Windows")

    (tmp_path / "a").write_text("a")
    (tmp_path / "a").chmod(0o444)
    monkeypatch.setattr(os, "symlink", refused)
    scratch.stand_in(tmp_path / "a", tmp_path / "b")
    assert [(tmp_path / name).stat().st_mode & 0o200 for name in "ab"] == [0, 0o200]
