"""What the check says of machines whose GPU is not used. Their answers are made up."""

import platform
from subprocess import CompletedProcess
from types import SimpleNamespace

import pytest
import torch

from BrainPrepLib.device_check import machine
from BrainPrepLib.methods.nn import devices

CARD = CompletedProcess([], 0, "NVIDIA A100, 470.82\n", "")
MISMATCH = CompletedProcess([], 18, "Failed to initialize NVML: Driver/library version mismatch\n", "")


@pytest.fixture
def said(monkeypatch, tmp_path):
    def fail():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    def of_machine(*, smi=None, vendor="0x8086", cuda="12.8", visible=None, system="Linux", offered=False):
        (tmp_path / "card").mkdir(exist_ok=True)
        (tmp_path / "card/class").write_text("0x030200\n")
        (tmp_path / "card/vendor").write_text(f"{vendor}\n")
        monkeypatch.setattr(machine, "_PCI_DEVICES", tmp_path)
        monkeypatch.setattr(machine, "_ask", lambda *command: smi)
        monkeypatch.setattr(platform, "system", lambda: system)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(torch.cuda, "init", fail)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: offered)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        return machine.describe_machine(torch.device("cpu"))["GPU"]

    return of_machine


def test_a_machine_without_a_gpu(said):
    assert said() == "none was found"


@pytest.mark.parametrize(
    ("facts", "reason", "not_the_reason"),
    [
        ({"smi": CARD, "cuda": None}, "A100, with driver 470.82. This PyTorch was built without CUDA", "Update"),
        ({"smi": CARD}, "PyTorch says: The NVIDIA driver on your system is too old", "CUDA_VISIBLE_DEVICES"),
        ({"smi": CARD, "visible": "0,1"}, "Update the driver", "CUDA_VISIBLE_DEVICES"),
        ({"smi": CARD, "visible": ""}, "CUDA_VISIBLE_DEVICES hides it", "Update"),
        ({"smi": CARD, "visible": "-1"}, "CUDA_VISIBLE_DEVICES hides it", "Update"),
        ({"smi": CARD, "visible": "1"}, "CUDA_VISIBLE_DEVICES hides it", "Update"),
        ({"vendor": "0x10de"}, "driver is missing", "without CUDA"),
        ({"vendor": "0x10de", "smi": MISMATCH}, "Driver/library version mismatch", "without CUDA"),
        ({"vendor": "0x1002"}, "ROCm", "NVIDIA"),
        ({"system": "Darwin", "cuda": None}, "PyTorch", "CUDA"),
    ],
)
def test_a_gpu_that_torch_does_not_offer(said, facts, reason, not_the_reason):
    text = said(**facts)
    assert text.startswith("present but NOT USED.")
    assert reason in text
    assert not_the_reason not in text


@pytest.mark.parametrize(("major", "reason"), [(6, "does not support the GTX, which is sm_61"), (8, "out of memory")])
def test_a_card_that_torch_offers_but_cannot_use(said, monkeypatch, major, reason):
    card = SimpleNamespace(name="GTX", major=major, minor=1)
    monkeypatch.setattr(devices, "_trial", lambda kind: devices.fallback_notice(kind, RuntimeError("out of memory")))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_120", "compute_120"])
    assert reason in said(offered=True)
