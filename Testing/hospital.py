"""Exports as hospitals make them: DICOM series with their tags, and small files whose names are all that matters."""

import functools
import itertools

import nibabel as nib
import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from BrainPrepLib.imaging.geometry import RAS_TO_LPS, affine, transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.volume import Grid, Volume
from support import head

_SEEDS = itertools.count()
T1_TAGS = {"ScanningSequence": "SE", "EchoTime": 10, "RepetitionTime": 550}
FLAIR_TAGS = {"ScanningSequence": ["SE", "IR"], "EchoTime": 120, "RepetitionTime": 9000, "InversionTime": 2500}


def noise():
    """It has a head's field of view and a scan's values, and differs from every other."""
    data = np.random.default_rng(next(_SEEDS)).uniform(0, 1000, (10, 10, 8)).astype("f4")
    return Volume(data, affine([22.0, 22.0, 25.0]))


def write_files(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(noise().data, affine([22.0, 22.0, 25.0])), folder / name)
    return folder


def write_dicom(folder, volume=None, *, number=1, study="1.2.3", date="20200101", **tags):
    volume = volume or noise()
    folder.mkdir(parents=True, exist_ok=True)
    to_lps, spacing = RAS_TO_LPS @ volume.voxel_to_world, volume.grid.spacing
    for k in range(volume.data.shape[2]):
        file = Dataset()
        file.file_meta = FileMetaDataset()
        file.SOPClassUID, file.Modality, file.PatientID = uid.MRImageStorage, "MR", "ID4471"
        file.StudyInstanceUID, file.StudyDate, file.StudyTime = study, date, "093000"
        file.SeriesInstanceUID, file.SeriesNumber, file.InstanceNumber = f"{study}.{number}", number, k + 1
        file.ImageType, file.PixelSpacing = ["ORIGINAL", "PRIMARY", "M"], spacing[1::-1].round(5).tolist()
        file.ImageOrientationPatient = (to_lps[:3, :2] / spacing[:2]).T.ravel().round(6).tolist()
        file.ImagePositionPatient = transform_points(to_lps, [0, 0, k]).round(4).tolist()
        file.SpecificCharacterSet = "ISO_IR 192"
        file.update(tags)
        file.set_pixel_data(np.rint(volume.data[:, :, k].T).clip(0).astype(np.uint16), "MONOCHROME2", 16)
        file.save_as(folder / f"{number}_{k:03}.dcm", enforce_file_format=True)
    return folder


@functools.cache
def neck():
    """What lies below the sample's brain, drawn out to the length of a neck, in thinner slices than its head's."""
    below = resample(head(), Grid.centred((80, 92, 64), [2.5, 2.5, 0.25], [0, -17, -62]))
    return Volume(below.data, Grid.centred((80, 92, 64), 2.5, [0, -17, -150]).voxel_to_world)


@functools.cache
def coronal_slab(mm=36):
    fine = resample(head(), Grid.centred((80, mm // 3 * 2, 70), [2, 1.5, 2], [0, -5, 5]))
    return shrink(fine, np.array([2, 3, 2]))
