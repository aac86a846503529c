"""The versions and devices of this machine, and why a GPU that it has is not used."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy
import PIL
import safetensors
import scipy
import torch

from BrainPrepLib import __version__
from BrainPrepLib.device_check.privacy import anonymous
from BrainPrepLib.methods.nn import devices

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _AMD, _DISPLAY_CLASS = "0x10de", "0x1002", "0x03"


def describe_machine(device: torch.device) -> dict[str, str]:
    """The head of the report. `device` is the one that BrainPrep would use."""
    packages = (torch, numpy, scipy, nibabel, PIL, safetensors)
    threads = torch.get_num_threads()
    precision = "bfloat16" if devices.has_fast_bfloat16(torch.device("cpu")) else "float32"
    return {
        "BrainPrep": __version__,
        "System": f"{platform.platform()}, Python {platform.python_version()}",
        "Packages": ", ".join(f"{package.__name__} {package.__version__}" for package in packages),
        "CPU": f"{_processor()}, {threads} thread{'s' if threads > 1 else ''}, {precision}",
        "GPU": why_no_gpu() if device.type == "cpu" else _gpu(device),
    }


def _ask(*command: str) -> subprocess.CompletedProcess[str] | None:
    """None if there is no such program."""
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=30, check=False)
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "it does not answer", "")
    except OSError:
        return None


def _processor() -> str:
    if platform.system() == "Darwin" and (answer := _ask("sysctl", "-n", "machdep.cpu.brand_string")):
        return answer.stdout.strip()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _gpu(device: torch.device) -> str:
    if device.type != "cuda":
        return device.type.upper()
    card = torch.cuda.get_device_properties(device)
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{card.name}, {card.total_memory / 1e9:.0f} GB, compute capability {card.major}.{card.minor}, {toolkit}"


def why_no_gpu() -> str:
    """For a machine on which BrainPrep uses the CPU."""
    offered = devices.choose_device("auto")
    reason = _why_it_failed(offered) if offered.type != "cpu" else _why_not_nvidia() or _why_not_others()
    return f"present but NOT USED. {reason}" if reason else "none was found"


def _why_it_failed(device: torch.device) -> str:
    """Torch offers the device, but it did not pass the trial that comes before every run."""
    notice = anonymous(devices.working_device(device.type)[1])
    if device.type == "mps":
        return f"{notice} This PyTorch or this macOS may be too old for 3D networks on the GPU."
    with suppress(RuntimeError):  # after some failures, every call to CUDA fails
        card, built_for = torch.cuda.get_device_properties(device), torch.cuda.get_arch_list()
        majors = {int(found[1]) for name in built_for if (found := re.match(r"sm_(\d+)\d", name))}
        if majors and card.major not in majors:
            return (
                f"This PyTorch does not support the {card.name}, which is sm_{card.major}{card.minor}. "
                f"It was built for {', '.join(built_for)}; install one that was built for this card."
            )
    return notice


def _graphics_vendors() -> set[str]:
    """On Linux, the makers of the cards that are plugged in, whether or not they have a driver."""
    vendors = set()
    for folder in _PCI_DEVICES.glob("*"):
        with suppress(OSError):
            if (folder / "class").read_text().startswith(_DISPLAY_CLASS):
                vendors.add((folder / "vendor").read_text().strip())
    return vendors


def _is_hidden(card_count: int) -> bool:
    """CUDA reads its list up to the first entry that names no card."""
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0].strip()
    return not (first.startswith(("GPU-", "MIG-")) or (first.isdecimal() and int(first) < card_count))


def _why_not_nvidia() -> str:
    """Empty if there is no sign of such a card."""
    answer = _ask("nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader")
    cards = answer.stdout.strip().splitlines() if answer is not None and answer.returncode == 0 else []
    reasons = []
    if cards:
        name, _, driver = cards[0].rpartition(", ")
        seen = f"There is an {name}, with driver {driver}."
    elif _NVIDIA in _graphics_vendors():
        seen = "There is an NVIDIA card."
        reasons.append("Its driver is missing or does not work; install NVIDIA's driver, and restart.")
    elif answer is not None:
        seen = "NVIDIA's tools are installed."
        reasons.append("Their driver reaches no card; if there is one, reinstall the driver, and restart.")
    else:
        return ""
    if answer is not None and not cards:
        reasons.append(f"nvidia-smi says: {anonymous(answer.stdout + answer.stderr).rstrip('.')}.")
    if torch.version.cuda is None:
        reasons.append("This PyTorch was built without CUDA; install a CUDA build.")
    if cards and _is_hidden(len(cards)):
        reasons.append("The variable CUDA_VISIBLE_DEVICES hides it; unset that, or ask your scheduler for a GPU.")
    return " ".join([seen, *(reasons or [_why_cuda_cannot_start()])])


def _why_cuda_cannot_start() -> str:
    said = ""
    try:
        torch.cuda.init()
    except Exception as error:
        said = f" PyTorch says: {anonymous(str(error))}"
    return (
        f"This PyTorch's CUDA {torch.version.cuda} cannot start with that driver. "
        f"Update the driver, or install a PyTorch that was built for an older CUDA.{said}"
    )


def _why_not_others() -> str:
    if platform.system() == "Darwin":
        if torch.backends.mps.is_built():
            return "PyTorch finds no Metal device that it supports; macOS may be too old for it."
        return "This PyTorch was built without MPS, through which it uses a Mac's GPU."
    if _AMD in _graphics_vendors():
        if torch.version.hip:
            return "There is an AMD card, but this PyTorch's ROCm finds none that it supports; check the driver."
        return "There is an AMD card, which only a ROCm build of PyTorch can use."
    return ""
