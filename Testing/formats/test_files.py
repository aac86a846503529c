"""Every way of storing the same scan gives the same scan; what is broken is refused in a line."""

import gzip

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import io

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.nifti import nifti_image, write_nifti
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.scan import check_is_image, make_scan
from BrainPrepLib.imaging.volume import Grid, Patch
from support import DATA, ball, head, needs_data

VOXELS = np.random.default_rng(0).integers(0, 100, (10, 12, 14)).astype(np.int16)
AFFINE = affine([[0, -1.5, 0], [2, 0, 0], [0, 0, 3]], [10, -20, 30])


def assert_same(scan, voxels=VOXELS, matrix=AFFINE):
    np.testing.assert_allclose(scan.volume.data, voxels, rtol=1e-6)
    np.testing.assert_allclose(scan.volume.voxel_to_world, matrix, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Image, "a.nii"),
        (nib.Nifti1Image, "мозг 脑 (1).NII.GZ"),
        (nib.Nifti2Image, "a.nii.gz"),
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.MGHImage, "a.mgz"),
        (nib.MGHImage, "A.MGZ"),
        (nib.Spm2AnalyzeImage, "a.img"),
    ],
)
def test_nibabel_formats(tmp_path, kind, name):
    kind(VOXELS, AFFINE).to_filename(tmp_path / name.lower())
    path = (tmp_path / name.lower()).rename(tmp_path / name)
    assert_same(read_scan(path))


@pytest.mark.parametrize("name", ["a.nrrd", "Ä b.NRRD", "a.nhdr", "a.mha", "A.MHA", "a.mhd"])
def test_itk_formats(tmp_path, name):
    nib.Nifti1Image(VOXELS, AFFINE).to_filename(tmp_path / "a.nii")
    sitk.WriteImage(sitk.ReadImage(tmp_path / "a.nii"), tmp_path / name.lower(), useCompression=True)
    assert_same(read_scan((tmp_path / name.lower()).rename(tmp_path / name)))


def test_minc1(tmp_path):
    with io.netcdf_file(tmp_path / "a.mnc", "w") as file:
        for name, size, step, start in zip(
            ("zspace", "yspace", "xspace"), VOXELS.shape, (3, 2, 1), (5, 6, 7), strict=True
        ):
            file.createDimension(name, size)
            axis = file.createVariable(name, "d", ())
            axis.step, axis.start, axis.spacing = float(step), float(start), b"regular__"
        image = file.createVariable("image", "f", ("zspace", "yspace", "xspace"))
        image[:], image.signtype = VOXELS, b"signed__"
        for name in ("image-min", "image-max"):
            file.createVariable(name, "d", ())
    assert_same(read_scan(tmp_path / "a.mnc"), matrix=affine([[0, 0, 1], [0, 2, 0], [3, 0, 0]], [7, 6, 5]))


@needs_data
def test_minc2():
    assert read_scan(DATA / "rodent/dsurqe/DSURQE_CCFv3_average_200um.mnc").volume.grid.spacing == pytest.approx(0.2)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_types_byte_orders_slope_and_one_frame(tmp_path, kind, order):
    header = nib.Nifti1Header(endianness=order)
    image = nib.Nifti1Image(VOXELS[..., None].astype(kind), AFFINE, header, dtype=kind)
    image.header.set_slope_inter(2.5, -40)
    image.to_filename(tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    assert_same(scan, VOXELS * 2.5 - 40)
    assert scan.frames is None


@pytest.mark.parametrize(("unit", "size"), [("meter", 1e-3), ("micron", 1e3), ("meter", 1)])
def test_units(tmp_path, unit, size):
    image = nib.Nifti1Image(VOXELS, affine(size) @ AFFINE)
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "a.nii")
    assert_same(read_scan(tmp_path / "a.nii"))


@pytest.mark.parametrize(("sform", "qform"), [(1, 0), (0, 1), (1, 1), (2, 1), (4, 2)])
def test_outputs_overlay_their_input_in_itk_and_nibabel_whichever_form_each_prefers(tmp_path, sform, qform):
    image = nib.Nifti1Image(VOXELS, None)
    image.set_qform(affine(offset=9) @ AFFINE if sform else AFFINE, qform)
    image.set_sform(AFFINE, sform)
    image.header["descrip"] = b"a patient's name"
    image.to_filename(tmp_path / "in.nii")
    scan = read_scan(tmp_path / "in.nii")
    assert_same(scan)
    assert bool(scan.notes) == bool(sform and qform)
    write_nifti(tmp_path / "out.nii.gz", scan.volume, scan.nifti_geometry)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii.gz").affine, nib.load(tmp_path / "in.nii").affine)
    before, after = (sitk.ReadImage(tmp_path / name) for name in ("in.nii", "out.nii.gz"))
    assert before.TransformIndexToPhysicalPoint((1, 2, 3)) == after.TransformIndexToPhysicalPoint((1, 2, 3))
    assert b"patient" not in gzip.decompress((tmp_path / "out.nii.gz").read_bytes())


def with_header(content, **fields):
    header = nib.Nifti1Header(content[:348])
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + content[348:]


def flipped_bit(content):
    packed = bytearray(gzip.compress(content, 0))
    packed[1000] ^= 1
    return bytes(packed)


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("a.nii", lambda content: content[:900], "truncated"),
        ("a.nii", lambda content: b"", "truncated"),
        ("a.nii.gz", lambda content: gzip.compress(content)[:900], "truncated"),
        ("a.nii.gz", lambda content: gzip.compress(content[:-2]), "truncated"),
        ("a.nii.gz", flipped_bit, "corrupt"),
        ("a.nrrd", lambda content: content, "corrupt"),
        (
            "a.nrrd",
            lambda _: b"NRRD0004\ntype: float\ndimension: 3\nsizes: 9000 9000 9000\nendian: little\nencoding: raw\n\n",
            "limit",
        ),
        ("a.nii", lambda content: with_header(content, dim=[3, 30000, 30000, 30000, 1, 1, 1, 1]), "limit"),
        (
            "a.nii.gz",
            lambda content: gzip.compress(with_header(content, dim=[3, 999, 999, 999, 1, 1, 1, 1])),
            "truncated",
        ),
        ("a.nii", lambda content: with_header(content, srow_z=0), "singular"),
        ("a.nii", lambda content: with_header(content, srow_z=np.nan), "singular"),
        ("a.png", lambda content: content, "not a format"),
    ],
)
def test_broken_files_are_refused_by_name(tmp_path, capfd, name, spoil, cause):
    (tmp_path / name).write_bytes(spoil(nib.Nifti1Image(VOXELS, AFFINE).to_bytes()))
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_scan(tmp_path / name)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.zeros((20, 20, 20)), "empty"),
        (np.full((20, 20, 20), np.nan), "empty"),
        (np.full((20, 20, 20), 7), "constant"),
        (head().data[:, :, 40], "single slice"),
        (ball((40, 40, 40), 15) + ball((40, 40, 40), 8), "label map"),
        (np.zeros((9, 9, 9), [("R", "u1"), ("G", "u1"), ("B", "u1")]), "colour"),
        (np.ones((9, 9, 9, 2, 2)), "5 dimensions"),
    ],
)
def test_what_is_not_a_scan_is_told_so(data, cause):
    with pytest.raises(InputError, match=cause):
        check_is_image(make_scan(data, np.eye(4)), min_slices=8)


@pytest.mark.parametrize("kind", ["u1", "i2", ">f4", "f8", "c8"])
@pytest.mark.parametrize("frames", [(), (3,)])
def test_a_patch_is_written_byte_for_byte_as_nibabel_writes_the_whole(tmp_path, kind, frames):
    data = np.random.default_rng(0).uniform(1, 200, (4, 3, 5, *frames)).astype(kind)
    grid, box = Grid.centred((7, 8, 9), 1.5, 0.0), (slice(1, 5), slice(5, 8), slice(2, 7))
    patch = (
        Frames(grid, 3, lambda: (Patch(grid, box, data[..., t]) for t in range(3)))
        if frames
        else Patch(grid, box, data)
    )
    write_nifti(tmp_path / "patch.nii.gz", patch, frame_seconds=2.0)
    expected = nifti_image(patch.whole(), frame_seconds=2.0).to_bytes()
    assert gzip.decompress((tmp_path / "patch.nii.gz").read_bytes()) == expected


def test_a_path_that_itk_cannot_spell_is_still_read(tmp_path, monkeypatch):
    sitk.WriteImage(sitk.GetImageFromArray(np.arange(24, dtype="f4").reshape(2, 3, 4)), tmp_path / "a.nrrd")
    path, set_name = (tmp_path / "a.nrrd").rename(tmp_path / "脳.nrrd"), sitk.ImageFileReader.SetFileName

    def as_on_windows(reader, name):
        set_name(reader, name.encode("ascii", "replace").decode())

    monkeypatch.setattr(sitk.ImageFileReader, "SetFileName", as_on_windows)
    assert read_scan(path).volume.data.sum() == 276
