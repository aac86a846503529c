"""The authors' checkpoint, proved against their own network (`nppy`, on PyPI) with random weights."""

import functools
import http.server
import threading

import numpy as np
import pytest
import torch

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.core.download import download
from BrainPrepLib.methods.core.engine import Engine
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.resampling import warp
from BrainPrepLib.methods.npp import authors
from support import head, nppy_module


def test_field_brain_and_registered_image_equal_theirs(tmp_path):
    torch.manual_seed(0)
    theirs = nppy_module("model").UNet().eval()
    with torch.no_grad():
        for name, weight in theirs.named_parameters():
            weight += 0.1 * torch.randn_like(weight) if ".bn" in name or name.startswith("LN") else 0
        theirs.head[2].weight *= 0.3
    torch.save(theirs.state_dict(), tmp_path / "npp_v1.pth")
    ras = np.pad(head(1.0).data, [(37, 38), (19, 20), (37, 38)]).astype(np.uint8)
    lia = np.ascontiguousarray(ras[::-1, :, ::-1].transpose(0, 2, 1))
    with torch.no_grad():
        registered, brain, field = (
            x[0, 0].numpy() for x in theirs(torch.from_numpy(lia / np.float32(255))[None, None], -2)
        )

    settings = Settings("npp", {"lam": 0.01, "strip": False, "refine": False}, weights=tmp_path / "npp_v1.pth")
    result = Engine().analyse(make_scan(ras, affine(offset=[-120, -140, -100])), settings).result()

    def difference(ours, expected):
        return np.abs(ours - expected).max() / np.abs(expected).max()

    for name, expected in (("field", field), ("brain", brain)):
        assert difference(result.volume(name).data[::-1, :, ::-1].transpose(0, 2, 1), expected) < 1e-4
    their_grid = authors.FREESURFER_GRID.moved(authors.MNI305_TO_MNI152)
    assert difference(warp(result.volume("brain").moved(result.to_template), their_grid).data, registered) < 1e-4


def test_intensities_are_scaled_as_theirs():
    data = head(1.0).data * 13.7 + 5
    low, scale = nppy_module("utils").getscale(data, 0, 255)
    image, span = authors.condition(make_scan(data, head(1.0).voxel_to_world))
    assert span == pytest.approx(255 / scale, rel=1e-5)
    assert image.data.sum() * 8 == pytest.approx(((data - low) * scale / 255).clip(0, 1).sum(), rel=1e-4)


def test_the_conformed_grid_is_lia_around_the_scan():
    scan = Grid((100, 40, 200), affine([[0, 4, 0], [-2, 0, 0], [0, 0, 1]], [5, 6, 7]))
    conformed = authors.conformed_grid(scan)
    np.testing.assert_allclose(conformed.voxel_to_world[:3, :3], authors.FREESURFER_GRID.voxel_to_world[:3, :3])
    assert conformed.centre == pytest.approx(Volume(np.empty(scan.shape), scan.voxel_to_world).grid.centre, abs=0.5)


def test_a_download_is_kept_only_if_it_is_good(tmp_path):
    (tmp_path / "served").write_bytes(b"not weights")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, target, seen = f"http://127.0.0.1:{server.server_port}/", tmp_path / "cache/npp_v1.pth", []
        for name in ("absent", "served"):
            with pytest.raises(BrainPrepError, match="copy it to"):
                download(url + name, target, lambda *_: None, authors.read_checkpoint)
        assert list(target.parent.iterdir()) == []
        download(url + "served", target, lambda share, _: seen.append(share), lambda path: None)
        server.shutdown()
    assert (target.read_bytes(), seen) == (b"not weights", [1.0])


def test_an_old_torch_is_named_before_anything_is_downloaded(monkeypatch):
    monkeypatch.setattr(torch, "__version__", "2.2.2")
    monkeypatch.setattr(authors, "download", lambda *_: pytest.fail("it began to download"))
    with pytest.raises(BrainPrepError, match=r"torch 2\.6"):
        authors.fetch(lambda *_: None)
