"""One head as the kinds of DICOM series that results must go back to. Each function writes it into a folder."""

import numpy as np
import pydicom
from hospital import T1_TAGS, write_dicom
from pydicom import Dataset, uid

STUDY, FRAME_OF_REFERENCE = "1.2.826.0.1.3680043.8.498.1", "1.2.826.0.1.3680043.8.498.2"
TAGS = T1_TAGS | {
    "SpecificCharacterSet": "ISO_IR 100",
    "PatientName": "Müller^Test",
    "PatientBirthDate": "19700102",
    "AccessionNumber": "A17",
    "FrameOfReferenceUID": FRAME_OF_REFERENCE,
    "SeriesDescription": "t1_se",
    "SequenceVariant": "NONE",
}


def _item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def plain(folder, volume, number=1, **tags):
    return write_dicom(folder, volume, number=number, study=STUDY, **TAGS | tags)


def _taken_out(folder):
    paths = sorted(folder.iterdir())
    images = [pydicom.dcmread(path) for path in paths]
    for path in paths:
        path.unlink()
    return images


def sheared(folder, volume, number=1):
    """Each slice lies a little to the side of the one before."""
    matrix = volume.voxel_to_world.copy()
    matrix[:, 2] += 0.25 * matrix[:, 1]
    return plain(folder, type(volume)(volume.data, matrix), number)


def gapped(folder, volume, number=1):
    sorted(plain(folder, volume, number).iterdir())[volume.data.shape[2] // 2].unlink()
    return folder


def enhanced(folder, volume, number=1):
    """One file, whose frames run from the last slice to the first."""
    images = _taken_out(plain(folder, volume, number))[::-1]
    file = images[0]
    file.PerFrameFunctionalGroupsSequence = [
        _item(PlanePositionSequence=[_item(ImagePositionPatient=image.ImagePositionPatient)]) for image in images
    ]
    file.SharedFunctionalGroupsSequence = [
        _item(
            PlaneOrientationSequence=[_item(ImageOrientationPatient=file.ImageOrientationPatient)],
            PixelMeasuresSequence=[_item(PixelSpacing=file.PixelSpacing)],
        )
    ]
    file.set_pixel_data(np.stack([image.pixel_array for image in images]), "MONOCHROME2", 16)
    file.SOPClassUID = uid.EnhancedMRImageStorage
    for keyword in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "SequenceVariant", *T1_TAGS):
        del file[keyword]
    file.save_as(folder / "all.dcm", enforce_file_format=True)
    return folder


def mosaic(folder, volume, number=1):
    """Two time points, each a picture whose tiles are the slices, as Siemens's scanners write them."""
    images = _taken_out(plain(folder, volume, number))
    file, (columns, rows, count) = images[0], volume.data.shape
    side = int(np.ceil(np.sqrt(count)))
    tiles = np.pad(np.stack([image.pixel_array for image in images]), [(0, side**2 - count), (0, 0), (0, 0)])
    picture = tiles.reshape(side, side, rows, columns).swapaxes(1, 2).reshape(side * rows, side * columns)
    half_a_tile = np.array([columns, rows]) * volume.grid.spacing[:2] / 2
    corner = file.ImagePositionPatient - (side - 1) * half_a_tile @ np.reshape(file.ImageOrientationPatient, (2, 3))
    file.ImagePositionPatient, file.Manufacturer = corner.round(4).tolist(), "SIEMENS"
    file.ImageType = ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]
    file.SliceThickness = file.SpacingBetweenSlices = round(volume.grid.spacing[2], 5)
    file.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", count)
    for time in (1, 2):
        file.set_pixel_data(picture, "MONOCHROME2", 16)
        file.InstanceNumber = file.AcquisitionNumber = time
        file.save_as(folder / f"{time}.dcm", enforce_file_format=True)
    return folder


KINDS = {"tilted": plain, "sheared": sheared, "gapped": gapped, "enhanced": enhanced, "mosaic": mosaic}
