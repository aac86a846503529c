"""Installing, on first use and after asking, what Slicer does not bundle."""

import importlib
import importlib.metadata
import importlib.util
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import slicer

from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.panel.binding import qt
from BrainPrepLib.panel.words import _

_PACKAGES = {
    "nibabel": "nibabel>=5.2",
    "safetensors": "safetensors>=0.4",
    "h5py": "h5py>=3.8",
    "dcm2niix": "dcm2niix>=1.0.20250506",
    "threadpoolctl": "threadpoolctl>=3.1",
}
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


def missing() -> list[str]:
    """The required packages that are absent, or whose installation was cut short."""
    return [name for name in ("torch", *_PACKAGES) if not _is_whole(name)]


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
    with _progress(_("Installing {names}…").format(names=names)):
        if "torch" in wanted:
            _install_torch()
        if others := [_PACKAGES[name] for name in wanted if name != "torch"]:
            try:
                slicer.util.pip_install(others)
            except Exception as error:
                advice = _(
                    "Installing failed. Check the network, or type slicer.util.pip_install({names}) in the console."
                )
                raise BrainPrepError(advice.format(names=others)) from error
    importlib.invalidate_caches()
    if missing():
        raise BrainPrepError(
            _("{names} cannot be found after installing; restart Slicer.").format(names=", ".join(missing()))
        )


@contextmanager
def _progress(title: str) -> Iterator[None]:
    """A dialog that holds off other clicks, and shows pip's latest line, which Slicer logs."""
    dialog, handler = qt.QProgressDialog(), logging.Handler()
    dialog.setWindowTitle("BrainPrep")
    dialog.setWindowModality(qt.Qt.ApplicationModal)
    dialog.setCancelButton(None)
    dialog.setRange(0, 0)
    dialog.setLabelText(title)
    handler.emit = lambda record: dialog.setLabelText(f"{title}\n{record.getMessage()[:80]}")  # type: ignore[method-assign]
    logging.getLogger().addHandler(handler)
    dialog.show()
    qt.QApplication.processEvents()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        dialog.close()


def _install_torch() -> None:
    try:
        import PyTorchUtils
    except ImportError:
        raise BrainPrepError(
            _("Install the PyTorch extension from the Extensions Manager, and restart Slicer.")
        ) from None
    try:
        PyTorchUtils.PyTorchUtilsLogic().installTorch(askConfirmation=False, torchVersionRequirement=">=2.2")
    except Exception as error:
        advice = _(
            "PyTorch could not be installed. Uninstall and install it in the PyTorch Utils module, then try again."
        )
        raise BrainPrepError(advice) from error
