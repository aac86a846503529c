import os
import platform
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from unittest import mock
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
import slicer
from packaging.requirements import Requirement

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.slicer_app import requirements
from support import ROOT, record, study


@pytest.mark.parametrize("packaged", [False, True])
def test_the_slicer_module_runs_from_a_checkout_and_from_a_package(tmp_path, packaged):
    module, root = ROOT / "BrainPrep/BrainPrep.py", ROOT
    if packaged:
        for name in ("BrainPrepLib", "Resources"):
            shutil.copytree(ROOT / name, tmp_path / name)
        module, root = shutil.copy(module, tmp_path), tmp_path
    command = [sys.executable, ROOT / "Testing/extension/slicer_shell.py", module]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", timeout=300)
    assert f"ran from {root}\n" in done.stdout, done.stderr
    assert "self-test passed" in done.stdout


def test_a_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = "import brainprep, sys; brainprep.process(sys.argv[1], output='out'); print(brainprep.SAMPLE)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", code, *study(tmp_path, 1)], cwd=tmp_path, env=environment, encoding="utf-8"
    )
    assert printed.startswith(str(tmp_path / "site"))
    assert record(tmp_path / "out/case0")["brain_ml"] > 1500


def pinned():
    return Path(url2pathname(urlparse(os.environ["PIP_CONSTRAINT"].split()[-1]).path)).read_text()


def test_first_use_asks_and_each_failure_says_what_to_do(monkeypatch):
    absent, constraint = ["torch", "nibabel"], os.environ.get("PIP_CONSTRAINT")
    monkeypatch.setattr(requirements, "missing", lambda: list(absent))
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    application = qt.QApplication.instance() or qt.QApplication([])

    def fail(names, **options):
        print("Collecting nibabel\nERROR: No space left on device\n[notice] A new release of pip is available")
        raise subprocess.CalledProcessError(1, "pip")

    monkeypatch.setattr(slicer.util, "pip_install", pip := mock.Mock(side_effect=fail))
    with pytest.raises(BrainPrepError, match="will ask again"):
        requirements.install(lambda question: False)
    with pytest.raises(BrainPrepError, match="Extensions Manager"):
        requirements.install(lambda question: True)
    pip.assert_not_called()
    monkeypatch.setitem(sys.modules, "PyTorchUtils", utilities := mock.Mock())
    with pytest.raises(BrainPrepError, match=r"No space left on device\. Check the network"):
        requirements.install(lambda question: True)
    utilities.PyTorchUtilsLogic().installTorch.assert_called_once()

    def click_again(names, **options):
        print("Downloading nibabel")
        assert "Downloading nibabel" in application.activeModalWidget().labelText()
        assert pinned() == f"numpy=={np.__version__}\n"
        with pytest.raises(BrainPrepError, match="being installed"):
            requirements.install(lambda question: True)
        absent.clear()

    pip.side_effect = click_again
    requirements.install(lambda question: "torch, nibabel" in question)
    assert (pip.call_args.args, os.environ.get("PIP_CONSTRAINT")) == ((["nibabel>=5.2", "isal>=1.6"],), constraint)


def test_a_package_whose_installation_was_cut_short_counts_as_missing(tmp_path, monkeypatch):
    (tmp_path / "halfway").mkdir()
    (tmp_path / "halfway/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(requirements._PACKAGES, "halfway", "halfway")
    assert requirements.missing() == ["halfway"]


def test_a_package_that_is_too_old_counts_as_missing(monkeypatch):
    monkeypatch.setitem(requirements._PACKAGES, "filelock", "filelock>=1000")
    assert requirements.missing() == ["filelock"]


def test_on_a_mac_torch_comes_from_pip_and_slicers_numpy_stays(monkeypatch):
    """The PyTorch extension asks for numpy<2 there, which pip cannot reconcile with the NumPy that Slicer has."""
    absent, calls = ["torch", "nibabel"], []

    def pip(names, **options):
        calls.append((names, pinned()))
        absent.clear()

    qt.QApplication.instance() or qt.QApplication([])
    monkeypatch.setattr(requirements, "missing", lambda: list(absent))
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(slicer.util, "pip_install", pip)
    monkeypatch.setitem(sys.modules, "PyTorchUtils", utilities := mock.Mock())
    requirements.install(lambda question: True)
    assert calls == [(["torch>=2.2", "nibabel>=5.2", "isal>=1.6"], f"numpy=={np.__version__}\n")]
    assert utilities.mock_calls == []


def test_slicer_is_given_every_dependency_that_it_does_not_bundle():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    from_elsewhere = {"numpy", "pillow", "pydicom", "scipy", "SimpleITK", "torch", "isal"}
    assert {line for line in needed if Requirement(line).name not in from_elsewhere} == {
        *requirements._PACKAGES.values()
    }
