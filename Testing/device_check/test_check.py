"""The steps here are small ones, and torch's device "cpu:0" stands in for a GPU."""

import getpass
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from BrainPrepLib.device_check import differences, privacy
from BrainPrepLib.device_check import run as runner
from BrainPrepLib.device_check.steps import Outcome, SampleSteps
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.kstrip.logic import KStripLogic
from BrainPrepLib.methods.registry import METHODS
from support import ROOT, ball, head, run

CPU, GPU = torch.device("cpu"), torch.device("cpu", 0)
MASK = ball((24, 24, 24), 10)


def giving(on_gpu=MASK, on_cpu=MASK, criterion=differences.MASK):
    def step(device):
        answer = on_gpu if device == GPU else on_cpu
        if isinstance(answer, Exception):
            raise answer
        return Outcome("a ball", 0.25 if device == GPU else 2.0, {criterion: answer})

    return step


@pytest.fixture
def check(monkeypatch, capsys):
    """Runs the command with these steps. Gives its status, and what it prints with single spaces."""

    def with_steps(device, **steps):
        monkeypatch.setattr(runner, "working_device", lambda name: (device, ""))
        monkeypatch.setattr(SampleSteps, "by_title", lambda self: steps)
        return run("check"), " ".join(capsys.readouterr().out.split())

    return with_steps


def test_devices_that_agree_pass_with_their_times_and_figures(check):
    status, text = check(GPU, first=giving())
    assert status == 0
    assert "first 2.00 s 0.25 s 0.25 s agrees: a ball mask: Dice 1.0000 (at least 0.999)" in text
    assert f"torch {torch.__version__}" in text


def test_a_cuda_card_is_named_with_the_memory_that_was_used(check, monkeypatch):
    card = SimpleNamespace(name="NVIDIA L4", total_memory=24e9, major=8, minor=9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: card)
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: None)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: 1.5e9)
    _, text = check(torch.device("cuda"), first=giving())
    assert "GPU NVIDIA L4, 24 GB, compute capability 8.9" in text
    assert "GPU memory 1.50 GB" in text


def test_with_only_a_cpu_no_agreement_is_claimed(check):
    status, text = check(CPU, first=giving())
    assert status == 0
    assert "first 2.00 s ran" in text
    assert "nothing was compared" in text
    assert "agree" not in text.lower()
    assert "Dice" not in text


@pytest.mark.parametrize(
    ("criterion", "on_cpu", "on_gpu"),
    [
        (differences.MASK, MASK, ball((24, 24, 24), 9.9)),
        (differences.TISSUES, MASK + ball((24, 24, 24), 2), MASK),
        (differences.FIELD, MASK * 1.0, MASK * 1.006),
        (differences.FIELD, MASK * 1.0, MASK * np.nan),
        (differences.AFFINE, np.zeros((5, 3)), np.full((5, 3), 0.15)),
    ],
)
def test_a_disagreement_fails_and_the_other_steps_still_run(check, criterion, on_cpu, on_gpu):
    status, text = check(GPU, first=giving(on_gpu, on_cpu, criterion), second=giving())
    assert status == 1
    assert "first 2.00 s 0.25 s 0.25 s DISAGREES" in text
    assert "second 2.00 s 0.25 s 0.25 s agrees" in text
    assert text.endswith("FAILED: first. Please report this.")


@pytest.mark.parametrize(
    ("device", "step", "said"),
    [
        (GPU, giving(on_gpu=RuntimeError("no kernel")), "first 2.00 s - - FAILED: a ball on the GPU: RuntimeError"),
        (GPU, giving(on_cpu=MemoryError()), "first - 0.25 s 0.25 s FAILED on the CPU: MemoryError"),
        (GPU, giving(on_gpu=MASK[1:]), "FAILED: a ball in comparing the two: ValueError"),
        (CPU, giving(on_cpu=KeyError("field")), "first - FAILED on the CPU: KeyError"),
    ],
)
def test_an_exception_fails_and_the_other_steps_still_run(check, device, step, said):
    status, text = check(device, first=step, second=giving())
    assert status == 1
    assert said in text
    assert "second 2.00 s" in text
    assert text.endswith("FAILED: first. Please report this.")


def test_a_method_that_fails_on_the_gpu_is_not_run_on_the_cpu_in_its_place(check, monkeypatch):
    def analyse(self, *arguments, **named):
        raise RuntimeError(f"no kernel for {self.device.type}")

    monkeypatch.setattr(KStripLogic, "_analyse", analyse)
    monkeypatch.setattr(SampleSteps, "_sample", Scan(head(4.0)))
    status, text = check(torch.device("meta"), kstrip=SampleSteps().by_title()["kstrip"])
    assert status == 1
    assert "on the GPU: RuntimeError in methods/core/base.py" in text
    assert "no kernel for meta" in text


def test_an_answer_that_cannot_be_the_samples_fails_on_the_cpu_alone(check, monkeypatch):
    monkeypatch.setattr(SampleSteps, "_sample", Scan(head(4.0).cropped(np.s_[:, :, 25:])))
    status, text = check(CPU, kstrip=SampleSteps().by_title()["kstrip"])
    assert status == 1
    assert "should be between 1500 and 2300" in text


def test_every_method_has_a_step():
    assert METHODS.keys() <= SampleSteps().by_title().keys()


@pytest.mark.parametrize(
    ("message", "quoted"),
    [
        ("/data/study 7/env/libcudnn.so.9: cannot open it", ".../libcudnn.so.9: cannot open it"),
        (r"Error loading 'C:\\Users\\Some One\\torch\\c10.dll'", "Error loading '.../c10.dll'"),
        (r"\\server\share\npp.safetensors is damaged", ".../npp.safetensors is damaged"),
        ("{home} is full", ".../<user> is full"),
        ("quota of Reader7 exceeded", "quota of <user> exceeded"),
        ("Driver/library version mismatch,\nI/O error", "Driver/library version mismatch, I/O error"),
    ],
)
def test_a_message_is_quoted_without_folders_or_the_users_name(monkeypatch, message, quoted):
    monkeypatch.setattr(getpass, "getuser", lambda: "reader7")
    monkeypatch.setattr(Path, "home", lambda: Path("/people/Some One"))
    assert privacy.anonymous(message.format(home=Path.home())) == quoted


def test_the_report_names_no_folder(check, tmp_path):
    _, text = check(CPU, first=giving(on_cpu=FileNotFoundError(2, "No such file", str(tmp_path / "npp.safetensors"))))
    assert "npp.safetensors" in text
    assert [part for part in (tmp_path.name, str(ROOT), sys.prefix) if part in text] == []


def test_the_command_needs_only_six_packages():
    command = [sys.executable, Path(__file__).with_name("six_packages.py"), "kstrip"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "brain of 1" in done.stdout
