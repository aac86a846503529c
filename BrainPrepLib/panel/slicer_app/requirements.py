"""Installing, on first use and after asking, what Slicer does not bundle."""

import importlib
import importlib.metadata
import importlib.util
import io
import os
import platform
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path

import slicer
from packaging.requirements import Requirement

from BrainPrepLib import resources
from BrainPrepLib.errors import BrainPrepError, describe
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.words import _

_LINES = (resources.ROOT / "slicer-requirements.txt").read_text(encoding="utf-8").splitlines()
_PACKAGES = {Requirement(line).name: line for line in _LINES if line and not line.startswith("#")}
_TORCH_VERSIONS = ">=2.2"
_FASTER = "isal>=1.6"  # compresses the results; it comes with the others, and is not asked for by itself
_CONSTRAINT = "PIP_CONSTRAINT"
_installing = threading.Lock()


def _is_whole(name: str) -> bool:
    """Without importing it: torch would take seconds and stay in memory. pip writes a package's record last."""
    try:
        spec = importlib.util.find_spec(name)
        return (
            spec is not None
            and spec.origin is not None
            and bool(importlib.metadata.distribution(name).read_text("RECORD"))
        )
    except importlib.metadata.PackageNotFoundError:
        return False


def _is_too_old(name: str) -> bool:
    """Torch is not asked about: other extensions may depend on the very one that is there."""
    return name in _PACKAGES and not Requirement(_PACKAGES[name]).specifier.contains(
        importlib.metadata.version(name), prereleases=True
    )


def missing() -> list[str]:
    """The required packages that are absent or too old, or whose installation was cut short."""
    return [name for name in ("torch", *_PACKAGES) if not _is_whole(name) or _is_too_old(name)]


def install(confirm: Callable[[str], bool]) -> None:
    # Slicer keeps taking clicks while pip runs, so this can be called again from inside itself.
    if not _installing.acquire(blocking=False):
        raise BrainPrepError(_("The packages that BrainPrep needs are being installed; wait for that to finish."))
    try:
        _install(missing(), confirm)
    finally:
        _installing.release()


def _install(wanted: list[str], confirm: Callable[[str], bool]) -> None:
    if not wanted:
        return
    names = ", ".join(wanted)
    question = _("BrainPrep needs these Python packages: {names}. Download and install them now? It may take minutes.")
    if not confirm(question.format(names=names)):
        raise BrainPrepError(
            _("BrainPrep cannot run without {names}. It will ask again next time.").format(names=names)
        )
    with _progress(_("Installing {names}…").format(names=names)) as output, _numpy_pinned(), _one_dialog():
        # On a Mac the PyTorch extension would replace Slicer's NumPy, and there is no CUDA build for it to choose.
        is_mac = platform.system() == "Darwin"
        if "torch" in wanted and not is_mac:
            _install_torch(output)
        for_pip = {"torch": f"torch{_TORCH_VERSIONS}", **_PACKAGES} if is_mac else _PACKAGES
        if others := [for_pip[name] for name in wanted if name in for_pip]:
            try:
                slicer.util.pip_install([*others, _FASTER])
            except Exception as error:
                advice = _(
                    "Installing failed: {cause} Check the network, or type slicer.util.pip_install({names}) in the "
                    "console."
                )
                raise BrainPrepError(advice.format(cause=output.cause(error), names=others)) from error
    importlib.invalidate_caches()
    if missing():
        raise BrainPrepError(
            _("{names} cannot be found after installing; restart Slicer.").format(names=", ".join(missing()))
        )


class _Output(io.TextIOBase):
    """Takes what pip prints, on its way to the console."""

    def __init__(self, on_line: Callable[[str], None]) -> None:
        self._console, self._on_line = sys.stdout, on_line
        self._lines: list[str] = []

    def write(self, text: str) -> int:
        self._console.write(text)
        for line in filter(None, map(str.strip, text.splitlines())):
            self._lines.append(line)
            self._on_line(line)
        return len(text)

    def cause(self, error: Exception) -> str:
        """pip's own words if it was pip that failed: the exception has only its exit status."""
        errors = [line for line in self._lines if "error" in line.lower()] or self._lines
        is_pips = isinstance(error, subprocess.CalledProcessError) and errors
        return (errors[-1] if is_pips else describe(error))[:300].rstrip(".") + "."


@contextmanager
def _progress(title: str) -> Iterator[_Output]:
    """A dialog that holds off other clicks, and shows pip's latest line."""
    dialog, label = qt.QProgressDialog(), qt.QLabel()
    label.setTextFormat(qt.Qt.PlainText)
    dialog.setLabel(label)
    dialog.setWindowTitle("BrainPrep")
    dialog.setWindowModality(qt.Qt.ApplicationModal)
    dialog.setCancelButton(None)
    dialog.setRange(0, 0)
    dialog.setLabelText(title)
    dialog.show()
    qt.QApplication.processEvents()
    try:
        with redirect_stdout(_Output(lambda line: dialog.setLabelText(f"{title}\n{line[:80]}"))) as output:
            yield output
    finally:
        dialog.close()


@contextmanager
def _numpy_pinned() -> Iterator[None]:
    """For every pip that starts meanwhile, the PyTorch extension's too. Slicer's own modules need this very NumPy."""
    before = os.environ.get(_CONSTRAINT)
    with tempfile.TemporaryDirectory() as folder:
        pin = Path(folder) / "constraints.txt"
        pin.write_text(f"numpy=={importlib.metadata.version('numpy')}\n")
        os.environ[_CONSTRAINT] = " ".join(filter(None, [before, pin.as_uri()]))  # pip splits at spaces
        try:
            yield
        finally:
            os.environ.pop(_CONSTRAINT) if before is None else os.environ.update({_CONSTRAINT: before})


@contextmanager
def _one_dialog() -> Iterator[None]:
    """From 5.12 Slicer opens a dialog of its own for each call of pip, whoever makes it, unless it is told not to."""
    plain = slicer.util.pip_install
    if importlib.util.find_spec("slicer.packaging") is not None:
        slicer.util.pip_install = partial(plain, show_progress=False)
    try:
        yield
    finally:
        slicer.util.pip_install = plain


def _install_torch(output: _Output) -> None:
    try:
        import PyTorchUtils
    except ImportError:
        raise BrainPrepError(
            _("Install the PyTorch extension from the Extensions Manager, and restart Slicer.")
        ) from None
    try:
        PyTorchUtils.PyTorchUtilsLogic().installTorch(askConfirmation=False, torchVersionRequirement=_TORCH_VERSIONS)
    except Exception as error:
        importlib.invalidate_caches()
        if "torch" in missing():  # else only a later step failed, such as one that wants an older NumPy
            advice = _(
                "PyTorch could not be installed: {cause} Uninstall and install it in the PyTorch Utils module, then "
                "try again."
            )
            raise BrainPrepError(advice.format(cause=output.cause(error))) from error
