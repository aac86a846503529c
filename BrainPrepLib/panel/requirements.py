"""Installing, on first use and after asking, what Slicer does not bundle."""

import importlib
import importlib.util
from collections.abc import Callable

import slicer

from BrainPrepLib.errors import BrainPrepError

_PACKAGES = {"nibabel": "nibabel>=5.2", "safetensors": "safetensors>=0.4", "h5py": "h5py>=3.8"}
_TORCH_BY_HAND = "install it in the PyTorch Utils module, then press Apply again"


def missing() -> list[str]:
    """Without importing any: torch would take seconds and stay in memory."""
    return [name for name in ("torch", *_PACKAGES) if importlib.util.find_spec(name) is None]


def install(confirm: Callable[[str], bool]) -> None:
    wanted = missing()
    if not wanted:
        return
    names = ", ".join(wanted)
    if not confirm(
        f"BrainPrep needs these Python packages: {names}. Download and install them now? It may take minutes."
    ):
        raise BrainPrepError(f"BrainPrep cannot run without {names}. Press Apply again when you want to install them.")
    with slicer.util.WaitCursor():
        if "torch" in wanted:
            _install_torch()
        if others := [_PACKAGES[name] for name in wanted if name != "torch"]:
            try:
                slicer.util.pip_install(others)
            except Exception as error:
                raise BrainPrepError(
                    f"Installing failed. Check the network, or type slicer.util.pip_install({others}) in the console."
                ) from error
    importlib.invalidate_caches()
    if missing():
        raise BrainPrepError(f"{', '.join(missing())} cannot be found after installing; restart Slicer.")


def _install_torch() -> None:
    try:
        import PyTorchUtils
    except ImportError:
        raise BrainPrepError("Install the PyTorch extension from the Extensions Manager, and restart Slicer.") from None
    try:
        PyTorchUtils.PyTorchUtilsLogic().installTorch(askConfirmation=False, torchVersionRequirement=">=2.2")
    except Exception as error:
        raise BrainPrepError(f"PyTorch could not be installed; {_TORCH_BY_HAND}.") from error
