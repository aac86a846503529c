"""Exported DICOM before other people's programs: dciodvfy, dcm2niix, dcmqi, and a store on this machine.

The folders within $BRAINPREP_DICOM_SOURCES, if that is set, are checked too. Each holds one series.
"""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
from dicom_sources import KINDS
from nibabel.orientations import apply_orientation, io_orientation

from benchmarks.common import OUTPUT
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.study.exchange.dicom.export import export_dicom
from support import ball, clinical, run, save

FOLDER = OUTPUT / "dicom"


def call(program, *arguments):
    path = shutil.which(program, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return subprocess.run([path or program, *arguments], capture_output=True, text=True, errors="replace", check=False)


def errors_in(paths):
    """dciodvfy's, each once."""
    said = [call("dciodvfy", path).stderr for path in paths]
    assert all(said), "dciodvfy did not run"
    return {line for text in said for line in text.splitlines() if line.startswith(("Error", "Abort"))}


def against(found, wanted):
    """The largest distance in mm of a voxel that is set from a voxel's centre, and each voxel's difference in value."""
    voxels = transform_points(wanted.grid.world_to_voxel @ found.voxel_to_world, np.argwhere(found.data))
    off = np.linalg.norm((voxels - np.rint(voxels)) * wanted.grid.spacing, axis=1).max()
    return f"{off:.3f} mm", np.abs(resample(found, wanted.grid, order=0).data - wanted.data)


def by_index(found, wanted):
    """Both programs set a sheared stack straight. This tells whether the voxels are right all the same."""
    turn = io_orientation(wanted.grid.world_to_voxel @ found.voxel_to_world)
    return "set straight", np.abs(apply_orientation(found.data, turn) - wanted.data)


def by_dcm2niix(exported, brain, compare):
    (folder := exported / "dcm2niix").mkdir()
    call(dcm2niix.bin, "-o", folder, "-f", "brain", exported / "brain")
    place, difference = compare(read_volume(folder / "brain.nii"), brain)
    return f"{place}, {100 * difference.max() / brain.data.max():.3f} %"


def by_dcmqi(exported, masks, compare):
    (folder := exported / "dcmqi").mkdir()
    call("segimage2itkimage", "--inputDICOM", exported / "segmentation.dcm", "--outputDirectory", folder, "-t", "nii")
    if len(files := sorted(folder.glob("*.nii.gz"))) != len(masks):
        return "not read"
    found = [compare(v.with_data(v.data.clip(0, 1)), m) for v, m in zip(map(read_volume, files), masks, strict=True)]
    return f"{max(place for place, _ in found)}, {sum(np.count_nonzero(wrong) for _, wrong in found)} voxels"


@contextmanager
def store():
    """Gives a function that sends files, and counts those that arrive with the same pixels."""
    from pynetdicom import AE, StoragePresentationContexts, evt

    received = {}

    def keep(event):
        received[event.request.AffectedSOPInstanceUID] = event.dataset.PixelData
        return 0

    archive = AE()
    archive.supported_contexts = StoragePresentationContexts
    server = archive.start_server(("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, keep)])

    def send(paths):
        files, sender = [pydicom.dcmread(path) for path in paths], AE()
        for context in {(file.SOPClassUID, file.file_meta.TransferSyntaxUID) for file in files}:
            sender.add_requested_context(*context)
        association = sender.associate(*server.server_address)
        taken = [file for file in files if association.send_c_store(file).Status == 0]
        association.release()
        return sum(received.pop(file.SOPInstanceUID) == file.PixelData for file in taken)

    try:
        yield send
    finally:
        server.shutdown()


def processed(bench):
    """Each source's title, its folder, and its study."""
    scan = clinical().cropped(np.s_[:, 1:, :])
    sources = {f"The sample, {name}": write(FOLDER / "in" / name, scan) for name, write in KINDS.items()}
    for folder in (bench.data / "human/dicom", *map(Path, filter(None, [os.environ.get("BRAINPREP_DICOM_SOURCES")]))):
        sources |= {path.name: path for path in sorted(folder.iterdir()) if path.is_dir()}
    lesion = save(scan.with_data(ball(scan.data.shape, 12, (30, 60, 18), scan.grid.spacing)), FOLDER / "lesion.nii")
    for title, source in sources.items():
        out = FOLDER / "out" / source.name
        assert run("run", source, "-o", out, "--no-register", *["--lesion", lesion] * (source.name == "tilted")) == 0
        yield title, source, out


def row(source, out, send):
    target = FOLDER / "exported" / source.name
    shutil.rmtree(target, ignore_errors=True)
    name, files = next(iter(export_dicom(out, target).written.items()))
    ends = [path for folder in ("brain", "outline") for path in sorted((target / name / folder).iterdir())[::10]]
    new = errors_in([*ends, target / name / "segmentation.dcm"]) - errors_in([min(source.iterdir())])
    print(*sorted(new), sep="\n")
    masks = [read_volume(path) for role in ("mask", "lesion") if (path := out / name / f"{role}.nii.gz").exists()]
    brain = read_volume(out / name / "brain.nii.gz")
    compare = by_index if source.name == "sheared" else against
    read_back = by_dcm2niix(target / name, brain, compare), by_dcmqi(target / name, masks, compare)
    return [len(new), *read_back, f"{send(files)} of {len(files)}"]


def tables(bench):
    shutil.rmtree(FOLDER, ignore_errors=True)
    rows = [["Source", "New errors from dciodvfy", "dcm2niix: place, value", "dcmqi: place, wrong", "Files stored"]]
    with store() as send:
        rows += [[title, *row(source, out, send)] for title, source, out in processed(bench)]
    yield "dicom-export", rows
