import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, transform_points
from BrainPrepLib.study.cases import find_cases
from support import DATA, clean_result, head, mask_dice, needs_data, record, run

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


def write_series(folder, series=1, skip=(), compress=None):
    folder.mkdir(exist_ok=True)
    for number, k in enumerate(np.random.default_rng(series).permutation(VOLUME.data.shape[2])):
        if k not in skip:
            dataset = image(VOLUME.data[:, :, k].T, series)
            for part in geometry(k):
                dataset.update(part)
            path = folder / f"s{series}_{number}"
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
    assert_same(read_scan(tmp_path / "all"))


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


@needs_data
def test_a_real_head_on_its_side_has_the_same_brain(tmp_path):
    assert run("run", DATA / "human/dicom", "-o", tmp_path) == 0
    supine, on_side = (read_scan(tmp_path / name / "registered.nii.gz").volume for name in ("HFS", "HFDL"))
    both = (supine.data > 0) & (on_side.data > 0)
    assert both.sum() > 0.9 * np.count_nonzero(on_side.data)
    assert np.corrcoef(supine.data[both], on_side.data[both])[0, 1] > 0.5
