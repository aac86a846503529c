import gzip
import shutil
import tempfile
import zipfile

import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.fileset import FileSet

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats import dicom_files
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.cases import find_cases, load_scan
from BrainPrepLib.study.review.worklist import Worklist
from support import DATA, clean_result, head, mask_dice, needs_data, rate, record, run
from trivial import TRIVIAL

VOLUME = head(3.0).with_data(np.rint(head(3.0).data * 4))
IDENTIFIER = "IDENTIFIER0451"


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def geometry(k):
    matrix = RAS_TO_LPS @ VOLUME.voxel_to_world
    directions = (matrix[:3, :2] / VOLUME.grid.spacing[:2]).T.ravel()
    return (
        {"ImagePositionPatient": transform_points(matrix, [0, 0, k]).round(5).tolist()},
        {"ImageOrientationPatient": directions.tolist()},
        {"PixelSpacing": VOLUME.grid.spacing[1::-1].round(7).tolist()},
    )


def image(pixels, series):
    dataset = item(PatientName=IDENTIFIER, PatientID=IDENTIFIER, SeriesNumber=series, Modality="MR")
    dataset.SeriesInstanceUID, dataset.SOPClassUID = f"1.2.3.{series}", uid.MRImageStorage
    dataset.file_meta = FileMetaDataset()
    dataset.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
    return dataset


def write_series(folder, series=1, skip=(), compress=None, change=lambda dataset, k: None, prefix="s"):
    folder.mkdir(exist_ok=True, parents=True)
    for number, k in enumerate(np.random.default_rng(series).permutation(VOLUME.data.shape[2])):
        if k not in skip:
            dataset = image(VOLUME.data[:, :, k].T, series)
            for part in geometry(k):
                dataset.update(part)
            dataset.InstanceNumber = int(k) + 1
            change(dataset, k)
            path = folder / f"{prefix}{series}_{number}"
            dataset.compress(uid.RLELossless) if compress == "rle" else None
            dataset.save_as(path, enforce_file_format=True)
            if compress == "jpeg":
                writer = sitk.ImageFileWriter()
                writer.SetImageIO("GDCMImageIO"), writer.KeepOriginalImageUIDOn(), writer.SetFileName(f"{path}.dcm")
                writer.UseCompressionOn(), writer.SetCompressor("JPEG")
                writer.Execute(sitk.ReadImage(path, imageIO="GDCMImageIO"))
                assert pydicom.dcmread(f"{path}.dcm").file_meta.TransferSyntaxUID.is_compressed
                path.unlink()
    return folder


def assert_same(scan):
    np.testing.assert_array_equal(scan.volume.data, VOLUME.data)
    np.testing.assert_allclose(scan.volume.voxel_to_world, VOLUME.voxel_to_world, atol=1e-3)


@pytest.mark.parametrize("compress", [None, "rle", "jpeg"])
def test_shuffled_files(tmp_path, compress):
    assert_same(read_scan(write_series(tmp_path, compress=compress)))


def test_enhanced_multi_frame(tmp_path):
    dataset = image(VOLUME.data.T[::-1], 1)
    _, orientation, spacing = geometry(0)
    dataset.SharedFunctionalGroupsSequence = [
        item(PlaneOrientationSequence=[item(**orientation)], PixelMeasuresSequence=[item(**spacing)])
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(**geometry(k)[0])]) for k in reversed(range(VOLUME.data.shape[2]))
    ]
    dataset.save_as(tmp_path / "all", enforce_file_format=True)
    volume = read_scan(tmp_path / "all").volume
    np.testing.assert_array_equal(resample(volume, VOLUME.grid, order=0).data, VOLUME.data)


def test_several_series_are_several_cases(tmp_path):
    write_series(tmp_path, 1), write_series(tmp_path, 2)
    with pytest.raises(InputError, match=r"several series \(1, 2\)"):
        read_scan(tmp_path)
    cases = find_cases([tmp_path])
    assert len(cases) == 2
    assert_same(read_scan(cases[1].path))


def test_a_missing_slice_is_filled_and_flagged_and_no_identifier_gets_out(tmp_path, capfd):
    assert run("run", write_series(tmp_path / "scan", skip=[30]), "-o", tmp_path / "out") == 0
    assert run("report", tmp_path / "out") == 0
    assert "missing" in record(tmp_path / "out/scan")["flags"][0]
    assert mask_dice(clean_result().volume("mask"), read_scan(tmp_path / "out/scan/mask.nii.gz").volume) > 0.97
    written = b"".join(path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert IDENTIFIER.encode() not in written + "".join(capfd.readouterr()).encode()


def read_case(case):
    return load_scan(case, Settings())


def test_a_hospital_cd_is_one_case_as_a_folder_an_index_or_a_zip(tmp_path):
    write_series(tmp_path / "cd/scan")
    write_series(tmp_path / "cd/scout", 2, skip=range(3, 99))
    (tmp_path / "cd/picture").mkdir()
    image(VOLUME.data[:, :, 9], 3).save_as(tmp_path / "cd/picture/1", enforce_file_format=True)
    FileSet().write(tmp_path / "cd")
    shutil.make_archive(tmp_path / "cd", "zip", tmp_path / "cd")
    for source in ("cd", "cd/DICOMDIR", "cd.zip"):
        remarks = []
        (case,) = find_cases([tmp_path / source], remark=remarks.append)
        assert_same(scan := read_case(case))
        assert all(what in " ".join([*remarks, *scan.notes]) for what in ("localiser", "screenshot"))


def test_a_zip_writes_nothing_outside_and_has_a_size_limit(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "scan.zip", "w") as archive:
        for path in write_series(tmp_path / "scan").iterdir():
            archive.writestr(f"../{path.name}", path.read_bytes())
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    assert_same(read_scan(tmp_path / "scan.zip"))
    assert (len(list(tmp_path.iterdir())), list((tmp_path / "temporary").iterdir())) == (3, [])
    monkeypatch.setattr(dicom_files, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read_scan(tmp_path / "scan.zip")


def test_a_gzipped_series_in_two_folders_whose_image_type_varies(tmp_path):
    def varied(dataset, k):
        dataset.ImageType = ["ORIGINAL", "PRIMARY", "M", "ND" if k % 2 else "NORM"]

    for name, skip in (("a", range(30)), ("b", range(30, 99))):
        for path in list(write_series(tmp_path / name, skip=skip, change=varied).iterdir()):
            path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
            path.unlink()
    (case,) = find_cases([tmp_path])
    assert_same(read_case(case))


def test_ges_four_parts_are_one_case_with_its_magnitude(tmp_path):
    for part in range(4):

        def as_ge(dataset, k, part=part):
            dataset.Manufacturer, dataset.InstanceNumber = "GE MEDICAL SYSTEMS", int(4 * k + part + 1)
            dataset.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", part)
            dataset.PixelData = (dataset.pixel_array // (1 + part)).tobytes()

        write_series(tmp_path, change=as_ge, prefix=f"part{part}_")
    (case,) = find_cases([tmp_path])
    scan = read_case(case)
    assert_same(scan)
    assert scan.frames is None
    assert scan.phase is not None


def test_a_tilted_stack_keeps_its_shear(tmp_path):
    def tilt(dataset, k):
        dataset.ImagePositionPatient[1] += 0.8 * k

    volume = read_scan(write_series(tmp_path, change=tilt)).volume
    np.testing.assert_array_equal(volume.data, VOLUME.data)
    np.testing.assert_allclose(volume.voxel_to_world[:3, 2] - VOLUME.voxel_to_world[:3, 2], [0, -0.8, 0], atol=1e-3)


@needs_data
def test_a_real_head_on_its_side_has_the_same_brain(tmp_path):
    assert run("run", DATA / "human/dicom", "-o", tmp_path) == 0
    supine, on_side = (read_scan(tmp_path / name / "registered.nii.gz").volume for name in ("HFS", "HFDL"))
    assert not any("orientation" in flag for flag in record(tmp_path / "HFDL")["flags"])
    both = (supine.data > 0) & (on_side.data > 0)
    assert both.sum() > 0.9 * np.count_nonzero(on_side.data)
    assert np.corrcoef(supine.data[both], on_side.data[both])[0, 1] > 0.5


def enhanced(path, kept, shear=0.0):
    dataset, (_, orientation, spacing) = image(VOLUME.data.T[kept], 1), geometry(0)
    dataset.SOPClassUID = uid.EnhancedMRImageStorage
    dataset.SharedFunctionalGroupsSequence = [
        item(PlaneOrientationSequence=[item(**orientation)], PixelMeasuresSequence=[item(**spacing)])
    ]
    places = [np.add(geometry(k)[0]["ImagePositionPatient"], [0, shear * k, 0]).round(4).tolist() for k in kept]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=p)]) for p in places
    ]
    dataset.save_as(path, enforce_file_format=True)
    return read_scan(path)


@pytest.mark.parametrize("step", [1, -1])
def test_enhanced_frames_lie_where_their_headers_say(tmp_path, step):
    every = list(range(VOLUME.data.shape[2]))[::step]
    kept = [k for k in every if k not in (20, 21, 22)]
    gapped = enhanced(tmp_path / "a", kept)
    assert gapped.volume.grid.matches(VOLUME.grid)
    assert "missing" in gapped.flags[0]
    np.testing.assert_allclose(gapped.volume.data[..., kept], VOLUME.data[..., kept], atol=0.1)
    sheared = enhanced(tmp_path / "a", every, shear=0.5).volume
    np.testing.assert_array_equal(sheared.data, VOLUME.data)
    np.testing.assert_allclose(sheared.voxel_to_world[:3, 2] - VOLUME.voxel_to_world[:3, 2], [0, -0.5, 0], atol=1e-3)


def test_deflated_files(tmp_path):
    def deflate(dataset, k):
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian

    assert_same(read_scan(write_series(tmp_path, change=deflate)))


@pytest.mark.parametrize("syntax", [uid.HTJ2KLossless, uid.JPEGExtended12Bit])
def test_compressions_that_dcm2niix_lacks(tmp_path, syntax):
    def compress(dataset, k):
        pixels = dataset.pixel_array
        twelve_bits = syntax == uid.JPEGExtended12Bit
        packed = (
            imagecodecs.jpeg8_encode(pixels, level=100, bitspersample=12)
            if twelve_bits
            else imagecodecs.htj2k_encode(pixels, reversible=True)
        )
        dataset.PixelData, dataset.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([bytes(packed)]), syntax
        dataset["PixelData"].VR, dataset.RescaleSlope, dataset.RescaleIntercept = "OB", 2, 0
        dataset.BitsStored, dataset.HighBit = (12, 11) if twelve_bits else (16, 15)

    scan = read_scan(write_series(tmp_path, change=compress))
    np.testing.assert_allclose(scan.volume.data, 2 * VOLUME.data, atol=6 * (syntax == uid.JPEGExtended12Bit))
    assert scan.volume.grid.matches(VOLUME.grid)


@pytest.mark.parametrize("left", [0, 300])
def test_empty_files_at_the_end_of_a_series_are_flagged(tmp_path, left):
    (tmp_path / "notes.txt").touch()
    assert read_scan(write_series(tmp_path)).flags == ()
    for path in tmp_path.glob("s*"):
        if pydicom.dcmread(path).InstanceNumber > VOLUME.data.shape[2] - 3:
            path.write_bytes(path.read_bytes()[:left])
    assert "3 file(s)" in read_scan(tmp_path).flags[0]


def test_half_a_copy_of_a_series_withdraws_no_rating(tmp_path, trivial_method):
    folder, out = write_series(tmp_path / "scan"), tmp_path / "out"
    assert run("run", folder, "-o", out, *TRIVIAL) == 0
    rate(out, "scan")
    last = max(folder.iterdir())
    last.rename(tmp_path / "away")
    assert Worklist(out).as_on_disk()[0].status == "scan missing"
    (tmp_path / "away").rename(last)
    assert Worklist(out).as_on_disk()[0].review.rating == "accept"
