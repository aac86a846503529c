"""Results go back as DICOM. The external checkers are in the benchmarks."""

import shutil

import numpy as np
import pydicom
import pytest
from dicom_sources import FRAME_OF_REFERENCE, KINDS, STUDY, plain

import follow_up
from BrainPrepLib import __version__
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.exchange.dicom import segments
from BrainPrepLib.study.exchange.dicom.export import IDENTITY, Segment, export_dicom
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.digests import voxel_digest
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.worker.context import Context
from BrainPrepLib.worker.stored import SaveAs
from BrainPrepLib.worker.tasks import Process
from support import ball, clinical, rate, run, save
from trivial import TRIVIAL

SCAN = clinical(4.0, 12.0).cropped(np.s_[1:, :, :])  # 45 x 57 pixels, so that a frame's bits fill no whole byte
LESION = SCAN.with_data(ball(SCAN.data.shape, 14, (15, 30, 9), SCAN.grid.spacing))


@pytest.fixture(scope="module")
def site(tmp_path_factory, trivial_method):
    folder = tmp_path_factory.mktemp("dicom")
    for number, (name, write) in enumerate(KINDS.items(), 1):
        write(folder / "in" / name, SCAN, number)
    plain(folder / "in/unplaced", SCAN, 8, FrameOfReferenceUID="")
    save(SCAN, folder / "in/converted.nii")
    options = ("-o", folder / "out", "--lambda", 0.5, *TRIVIAL)
    assert run("run", folder / "in", *options) == 0
    assert run("run", folder / "in/tilted", "--lesion", save(LESION, folder / "lesion.nii"), *options) == 0
    return folder


@pytest.fixture(scope="module")
def exported(site):
    return export_dicom(site / "out", site / "dicom")


@pytest.fixture
def out(site, tmp_path):
    return shutil.copytree(site, tmp_path / "site", ignore=shutil.ignore_patterns("dicom")) / "out"


def pixels_in_world(position, orientation, spacing, pixels):
    """The RAS points of the pixels that are set, as the standard places them."""
    steps = np.reshape(orientation, (2, 3))[::-1] * np.array(spacing)[:, None]
    return transform_points(RAS_TO_LPS, np.array(position) + np.argwhere(pixels) @ steps)


def segment_on(grid, segmentation, number):
    shared, found = segmentation.SharedFunctionalGroupsSequence[0], np.zeros(grid.shape, bool)
    plane = shared.PlaneOrientationSequence[0].ImageOrientationPatient, shared.PixelMeasuresSequence[0].PixelSpacing
    for frame, pixels in zip(segmentation.PerFrameFunctionalGroupsSequence, segmentation.pixel_array, strict=True):
        if frame.SegmentIdentificationSequence[0].ReferencedSegmentNumber == number:
            points = pixels_in_world(frame.PlanePositionSequence[0].ImagePositionPatient, *plane, pixels)
            voxels = transform_points(grid.world_to_voxel, points)
            np.testing.assert_allclose(voxels, np.rint(voxels), atol=0.01)
            found[tuple(np.rint(voxels).astype(int).T)] = True
    return found


@pytest.mark.parametrize("name", KINDS)
def test_the_brain_and_the_mask_come_back_on_the_same_voxels(site, exported, name):
    mask, brain = (read_volume(site / "out" / name / f"{role}.nii.gz") for role in ("mask", "brain"))
    back, wanted = read_volume(site / "dicom" / name / "brain"), brain.data.reshape(*mask.data.shape, -1).mean(axis=3)
    assert back.grid.distance_to(mask.grid) < 0.01
    np.testing.assert_allclose(resample(back, mask.grid, order=0).data, wanted, atol=1e-4 * wanted.max())
    segmentation = pydicom.dcmread(site / "dicom" / name / "segmentation.dcm")
    np.testing.assert_array_equal(segment_on(mask.grid, segmentation, 1), mask.data > 0)


@pytest.mark.parametrize("name", KINDS)
def test_every_file_belongs_to_the_study_and_names_its_source(site, exported, name):
    sources = {each.SOPInstanceUID: each for each in map(pydicom.dcmread, (site / "in" / name).iterdir())}
    files = [pydicom.dcmread(path) for path in exported.written[name]]
    assert len({file.SOPInstanceUID for file in files}) == len(files) == 2 * SCAN.data.shape[2] + 1
    assert len({file.SeriesInstanceUID for file in files}) == len({file.SeriesNumber for file in files}) == 3
    for file in files:
        said = file.StudyInstanceUID, file.FrameOfReferenceUID, file.PatientID, file.PatientName, file.AccessionNumber
        assert said == (STUDY, FRAME_OF_REFERENCE, "ID4471", "Müller^Test", "A17")
        assert all(words in file.DerivationDescription for words in ("research", "lambda 0.5", "t1_se", __version__))
    assert {file.SourceImageSequence[0].ReferencedSOPInstanceUID for file in files[:-1]} <= sources.keys()
    (series,) = files[-1].ReferencedSeriesSequence
    assert sorted(each.ReferencedSOPInstanceUID for each in series.ReferencedInstanceSequence) == sorted(sources)
    preserved = []
    for frame in files[-1].PerFrameFunctionalGroupsSequence:
        (reference,) = frame.DerivationImageSequence[0].SourceImageSequence
        image = sources[reference.ReferencedSOPInstanceUID]
        if name == "enhanced":
            image = image.PerFrameFunctionalGroupsSequence[reference.ReferencedFrameNumber - 1].PlanePositionSequence[0]
        same = np.allclose(image.ImagePositionPatient, frame.PlanePositionSequence[0].ImagePositionPatient, atol=0.01)
        assert same == (reference.SpatialLocationsPreserved == "YES")
        preserved.append(same)
    assert preserved.count(False) == {"gapped": 1, "mosaic": len(preserved)}.get(name, 0)


def test_a_lesion_is_a_segment_and_its_outline_hides_none_of_it(site, exported):
    segmentation = pydicom.dcmread(site / "dicom/tilted/segmentation.dcm")
    assert [segment.SegmentLabel for segment in segmentation.SegmentSequence] == ["Brain mask", "Drawn lesion"]
    np.testing.assert_array_equal(segment_on(SCAN.grid, segmentation, 2), LESION.data > 0)
    picture, inside = pydicom.dcmread(site / "dicom/tilted/outline/0010.dcm").pixel_array, LESION.data[..., 9].T > 0
    assert np.ptp(picture[inside], axis=1).max() == 0
    assert np.corrcoef(picture[inside][:, 0], SCAN.data[..., 9].T[inside])[0, 1] > 0.99
    assert (picture[np.roll(inside, 1, axis=0) & ~inside] == segments.LESION.rgb).all()


def test_it_says_what_it_holds_and_what_was_left_out(exported):
    assert exported.written.keys() == KINDS.keys()
    assert exported.left_out.keys() == {"converted", "unplaced"}
    for words in (IDENTITY, "converted: it did not come as DICOM", "FrameOfReferenceUID", "No reader has accepted 5"):
        assert words in exported.summary
    assert "The slices of sheared are shifted" in exported.summary
    assert "Flag: Slices are missing" in pydicom.dcmread(exported.written["gapped"][0]).ImageComments


def test_nothing_is_written_for_a_changed_scan_an_edited_file_or_a_rejected_case(out, tmp_path):
    plain(out.parent / "in/tilted", SCAN, PatientID="another")
    save(LESION, out / "sheared/mask.nii.gz")
    rate(out, "gapped", "reject")
    (out.parent / "in/enhanced/all.dcm").write_bytes(b"")
    with pytest.raises(InputError) as raised:
        export_dicom(out, tmp_path / "dicom", accepted=True)
    reasons = ("no longer the one", "Edited outside", "rejected", "not whole", "not been accepted")
    for name, reason in zip(KINDS, reasons, strict=True):
        assert reason in str(raised.value).partition(name)[2].partition("Left out")[0], raised.value
    assert sorted(path.name for path in tmp_path.iterdir()) == ["site"]


def test_further_segments_keep_any_name_and_so_does_the_patient(out, tmp_path):
    rate(out, "enhanced")
    grid = read_volume(out / "enhanced/mask.nii.gz").grid
    segment = Segment("Очаг\\" + "x" * 70, Patch.of(resample(LESION, grid, order=0)))
    done = export_dicom(out, tmp_path / "dicom", accepted=True, further=lambda item: [segment])
    segmentation = pydicom.dcmread(done.written["enhanced"][-1])
    assert list(done.written) == ["enhanced"] and "No reader" not in done.summary
    assert (segmentation.PatientName, segmentation.SegmentSequence[1].SegmentLabel) == (
        "Müller^Test",
        "Очаг " + "x" * 55,
    )
    np.testing.assert_array_equal(segment_on(SCAN.grid, segmentation, 2), LESION.data > 0)
    with pytest.raises(InputError, match="is not empty"):
        export_dicom(out, tmp_path / "dicom")


def test_only_confirmed_findings_become_segments(tmp_path_factory, tmp_path, trivial_method):
    with follow_up.pairs_compared_once():
        out = follow_up.copy_of_study(tmp_path_factory, tmp_path)

    def found():
        return segments.confirmed_findings(out, Worklist(out).by_name["visit2_FLAIR"])

    decisions = follow_up.decisions(out, "visit2_FLAIR")
    (candidate,) = decisions.reading().lesions
    decisions.dismiss(candidate)
    assert found() == []
    decisions.confirm(candidate)
    (segment,) = found()
    assert segment.name == "New since visit1, confirmed by reader"
    np.testing.assert_array_equal(segment.mask.whole().data, read_volume(out / "visit2_FLAIR/findings.nii.gz").data)


@pytest.mark.parametrize("fault", ["", "other voxels", "moved"])
def test_a_volume_of_the_scene_is_exported_if_its_files_hold_its_voxels(site, tmp_path, fault):
    read = read_volume(site / "in/tilted")
    flipped = affine([1, -1, 1], [0, read.data.shape[1] - 1, 0])  # as another reader orders and scales the voxels
    volume = Volume(read.data[:, ::-1] * np.float32(2), read.voxel_to_world @ flipped)
    scan = Scan(volume.moved(affine(offset=[3, 0, 0])) if fault == "moved" else volume)
    case = Case("loaded", None, scene_key=voxel_digest(volume.data))
    SaveAs(Process(ScanInput(case, parts={"scan": scan}), Settings("trivial")), tmp_path / "out").run(
        Context(lambda *_: None)
    )
    folder = plain(tmp_path / "in", SCAN.with_data(SCAN.data[::-1])) if fault == "other voxels" else site / "in/tilted"
    arguments = {"scene_scans": lambda case: scan, "scene_files": {case.key: sorted(folder.iterdir())}}
    if fault:
        with pytest.raises(InputError, match="was moved" if fault == "moved" else "do not hold the voxels"):
            export_dicom(tmp_path / "out", tmp_path / "pacs", **arguments)
        return
    export_dicom(tmp_path / "out", tmp_path / "pacs", **arguments)
    mask, written = read_volume(tmp_path / "out/loaded/mask.nii.gz"), tmp_path / "pacs/loaded/segmentation.dcm"
    segmentation = pydicom.dcmread(written)
    assert segmentation.StudyInstanceUID == STUDY
    np.testing.assert_array_equal(segment_on(mask.grid, segmentation, 1), mask.data > 0)
