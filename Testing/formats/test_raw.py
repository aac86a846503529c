"""Raw k-space, phase images and Bruker folders."""

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy import io

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.formats.kspace import read_kspace
from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.phase import to_radians
from support import head

IMAGE = head(4.0).data[:, :, 20:23]  # 45 x 54: one odd side, one even
COILS = (IMAGE[..., None] * np.array([0.6, 0.8j])).astype(np.complex64)
KSPACE = to_kspace(COILS)  # x, y, z, c
XML = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<subjectInformation><patientName>IDENTIFIER0451</patientName></subjectInformation>
<encoding><encodedSpace><matrixSize><x>45</x><y>54</y><z>1</z></matrixSize>
<fieldOfView_mm><x>180</x><y>216</y><z>5</z></fieldOfView_mm></encodedSpace><trajectory>cartesian</trajectory></encoding>
</ismrmrdHeader>"""


def read(path, **options):
    return read_kspace(path, **{"axes": "auto", "spacing": "auto", "variable": "auto", "centred": "auto", **options})


def npy(path):
    np.save(path, np.fft.ifftshift(KSPACE, (0, 1)).transpose(3, 0, 2, 1))


def npy_3d(path):
    np.save(path, to_kspace(COILS, (0, 1, 2)))


def mat(path):
    io.savemat(path, {"k": KSPACE, "te": 3.0})


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["k"] = np.ascontiguousarray(KSPACE.T).view([("real", "f4"), ("imag", "f4")])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def cfl(path):
    path.with_suffix(".hdr").write_text("# Dimensions\n45 54 1 2 1 1 1 1 1 1 1 1 1 3 1 1\n")
    KSPACE.transpose(2, 3, 1, 0).tofile(path)


def fastmri(path):
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = KSPACE.transpose(2, 3, 0, 1), XML


def mrd(path):
    dataset = ismrmrd.Dataset(str(path))
    dataset.write_xml_header(XML)
    noise = ismrmrd.Acquisition.from_array(np.ones((2, 7), np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    dataset.append_acquisition(noise)
    for z, y in np.ndindex(3, 54):
        readout = ismrmrd.Acquisition.from_array(KSPACE[:, y, z].T)
        readout.idx.slice, readout.idx.kspace_encode_step_1 = z, y
        dataset.append_acquisition(readout)
    dataset.close()


@pytest.mark.parametrize(
    ("write", "extension", "axes"),
    [
        (npy, ".npy", "cxzy"),
        (npy_3d, ".npy", "xykc"),
        (mat, ".mat", "xyzc"),
        (mat73, ".mat", "xyzc"),
        (cfl, ".cfl", "auto"),
        (fastmri, ".h5", "auto"),
        (mrd, ".h5", "auto"),
    ],
)
def test_each_format_is_read_and_written_back(tmp_path, write, extension, axes):
    write(tmp_path / f"in{extension}")
    scan = read(tmp_path / f"in{extension}", axes=axes)
    np.testing.assert_allclose(scan.volume.data, IMAGE, atol=1e-2)
    mask = IMAGE > 60
    scan.raw.write(tmp_path / f"out{extension}", scan.raw.coils * mask[..., None])
    again = read(tmp_path / f"out{extension}", axes=axes)
    np.testing.assert_allclose(again.raw.coils, COILS * mask[..., None], atol=1e-2)
    assert again.raw.centred == scan.raw.centred == (write is not npy)
    assert b"IDENTIFIER0451" not in (tmp_path / f"out{extension}").read_bytes()
    if write is mrd:
        assert ismrmrd.Dataset(str(tmp_path / "out.h5"), mode="r").read_acquisition(5).data.shape == (2, 45)
        assert scan.volume.grid.spacing == pytest.approx([4, 4, 5])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (KSPACE[:, :, 0], {}, "ambiguous.*--axes"),
        (KSPACE[:, :, 0], {"axes": "xy"}, "does not fit"),
        (KSPACE[:, :, 0, 0] * (np.arange(54) % 3 == 0), {}, "undersampled.*--undersampled"),
        (IMAGE, {}, "complex"),
        (np.exp(1j * np.arange(4096.0)).reshape(64, 64), {}, "may be an image.*--centred"),
    ],
)
def test_what_cannot_be_known_names_the_option(tmp_path, data, options, message):
    np.save(tmp_path / "k.npy", data)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "k.npy", **options)


@pytest.mark.parametrize(
    "store",
    [
        lambda p: p,
        np.degrees,
        lambda p: p * 1000,
        lambda p: np.floor(p / np.pi * 4096),
        lambda p: np.floor((p / np.pi + 1) * 2048),
    ],
)
def test_the_units_of_phase_are_detected(store):
    phase = np.linspace(-np.pi, np.pi - 1e-3, 999)
    np.testing.assert_allclose(to_radians(store(phase), "auto")[0], phase, atol=2e-3)


def test_fastmris_slice_distance_is_that_of_the_reconstruction(tmp_path):
    encoded = XML[XML.index("<encodedSpace>") : XML.index("<trajectory>")]
    header = XML.replace(encoded, encoded.replace("<z>5", "<z>7.5") + encoded.replace("encoded", "recon"))
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = KSPACE.transpose(2, 3, 0, 1), header
    assert read(tmp_path / "k.h5").volume.grid.spacing == pytest.approx([4, 4, 5])


def test_ismrmrd_slices_lie_where_their_readouts_say(tmp_path):
    dataset = ismrmrd.Dataset(str(tmp_path / "k.h5"))
    dataset.write_xml_header(XML)
    for number, y in np.ndindex(3, 54):
        z = (0, 2, 1)[number]  # interleaved, and 6 mm apart though 5 mm thick
        readout = ismrmrd.Acquisition.from_array(KSPACE[:, y, z].T)
        readout.idx.slice, readout.idx.kspace_encode_step_1 = number, y
        readout.position[:], readout.slice_dir[:] = (10 + 6 * z, 0, 0), (1, 0, 0)
        readout.read_dir[:], readout.phase_dir[:] = (0, 1, 0), (0, 0, 1)
        dataset.append_acquisition(readout)
    dataset.close()
    volume = read(tmp_path / "k.h5").volume
    np.testing.assert_allclose(volume.data, IMAGE, atol=1e-2)
    np.testing.assert_allclose(volume.voxel_to_world[:3], [[0, 0, -6, -10], [-4, 0, 0, 88], [0, 4, 0, -108]])


def test_a_bart_image_is_not_called_undersampled(tmp_path):
    (tmp_path / "a.hdr").write_text("# Dimensions\n64 64\n")
    np.pad(IMAGE[..., 0], ((10, 9), (5, 5))).astype("<c8").T.tofile(tmp_path / "a.cfl")
    with pytest.raises(InputError, match="an image"):
        read(tmp_path / "a.cfl")


def bruker(tmp_path, **changes):
    voxels = np.arange(8 * 10 * 4, dtype="<i2").reshape(4, 10, 8)
    (tmp_path / "pdata/1").mkdir(parents=True)
    (tmp_path / "acqp").write_text("##TITLE=Parameter List\n##JCAMPDX=4.24\n##END=\n")
    voxels.tofile(tmp_path / "pdata/1/2dseq")
    parameters = {
        "VisuCreatorVersion": "( 65 )\n<6.0.1>",
        "VisuCoreFrameCount": "4",
        "VisuCoreDim": "2",
        "VisuCoreSize": "( 2 )\n8 10",
        "VisuCoreDimDesc": "( 2 )\nspatial spatial",
        "VisuCoreExtent": "( 2 )\n1.6 2",
        "VisuCoreFrameThickness": "( 1 )\n0.5",
        "VisuCoreUnits": "( 2, 65 )\n<mm> <mm>",
        "VisuCoreOrientation": "( 4, 9 )\n" + " ".join(["1 0 0 0 1 0 0 0 1"] * 4),
        "VisuCorePosition": "( 4, 3 )\n" + " ".join(f"-0.8 -1 {0.6 * k:g}" for k in range(4)),
        "VisuCoreDataOffs": "( 4 )\n0 0 0 0",
        "VisuCoreDataSlope": "( 4 )\n2 2 2 2",
        "VisuCoreFrameType": "( 1 )\nMAGNITUDE_IMAGE",
        "VisuCoreWordType": "_16BIT_SGN_INT",
        "VisuCoreByteOrder": "littleEndian",
        "VisuFGOrderDescDim": "1",
        "VisuFGOrderDesc": "( 1 )\n(4, <FG_SLICE>, <>, 0, 2)",
        **changes,
    }
    lines = ["##TITLE=Parameter List", "##JCAMPDX=4.24", *(f"##${k}={v}" for k, v in parameters.items()), "##END=", ""]
    (tmp_path / "pdata/1/visu_pars").write_text("\n".join(lines))
    return voxels


def test_bruker_spectroscopy_is_named(tmp_path):
    bruker(tmp_path, VisuCoreDim="1", VisuCoreSize="( 1 )\n80", VisuCoreDimDesc="( 1 )\nspectroscopic")
    with pytest.raises(InputError, match="spectroscopy"):
        read_scan(tmp_path)


def test_brukers_reversed_slices_are_not_mirrored(tmp_path):
    volume = {
        "VisuCoreFrameCount": "1",
        "VisuCoreDim": "3",
        "VisuCoreSize": "( 3 )\n8 10 4",
        "VisuCoreDimDesc": "( 3 )\nspatial spatial spatial",
        "VisuCoreExtent": "( 3 )\n1.6 2 2.4",
        "VisuCoreUnits": "( 3, 65 )\n<mm> <mm> <mm>",
        "VisuCoreOrientation": "( 1, 9 )\n1 0 0 0 1 0 0 0 1",
        "VisuCorePosition": "( 1, 3 )\n-0.8 -1 0",
        "VisuCoreDataOffs": "( 1 )\n0",
        "VisuCoreDataSlope": "( 1 )\n2",
        "VisuFGOrderDesc": "( 1 )\n(1, <FG_CYCLE>, <>, 0, 0)",
    }
    heights = []
    for order in ("disk_normal_slice_order", "disk_reverse_slice_order"):
        bruker(tmp_path / order, **volume, VisuCoreDiskSliceOrder=order)
        read_back = read_scan(tmp_path / order).volume
        first, last = (np.argwhere(read_back.data == value)[0] for value in (0, read_back.data.max()))
        heights.append((read_back.voxel_to_world[:3, :3] @ (last - first))[2])
    assert heights == pytest.approx([1.8, -1.8])


def test_a_bruker_folder(tmp_path):
    voxels = bruker(tmp_path)
    volume = read_scan(tmp_path).volume
    np.testing.assert_array_equal(volume.data, 2 * voxels.T)
    assert volume.grid.spacing == pytest.approx([0.2, 0.2, 0.6])
    assert volume.grid.centre == pytest.approx([0, 0, 0.9])
