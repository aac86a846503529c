import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pytest
import slicer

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


def test_first_use_asks_and_each_failure_says_what_to_do(monkeypatch):
    absent, constraint = ["torch", "nibabel"], os.environ.get("PIP_CONSTRAINT")
    monkeypatch.setattr(requirements, "missing", lambda: list(absent))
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
        pin = Path(url2pathname(urlparse(os.environ["PIP_CONSTRAINT"].split()[-1]).path))
        assert pin.read_text() == f"numpy=={np.__version__}\n"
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
