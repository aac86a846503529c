"""Running the steps on both devices."""

from collections.abc import Mapping
from contextlib import suppress

import torch

from BrainPrepLib.device_check.machine import describe_machine
from BrainPrepLib.device_check.privacy import describe_failure
from BrainPrepLib.device_check.report import Report, StepReport
from BrainPrepLib.device_check.steps import Outcome, SampleSteps, Step
from BrainPrepLib.methods.core.base import Progress, no_progress
from BrainPrepLib.methods.nn.devices import working_device

_CPU = torch.device("cpu")


def check(progress: Progress = no_progress) -> Report:
    """Run every step on the CPU and on any GPU that works. A step's failure is in the report, and is not raised."""
    steps, (device, _) = SampleSteps().by_title(), working_device("auto")
    machine = describe_machine(device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    reports = _run(steps, None if device == _CPU else device, progress)
    if device.type == "cuda":
        with suppress(RuntimeError):  # after some failures, every call to CUDA fails
            machine["GPU memory"] = f"{torch.cuda.max_memory_allocated(device) / 1e9:.2f} GB of tensors at most"
            torch.cuda.empty_cache()
    return Report(machine, None if device == _CPU else device.type, reports)


def _run(steps: Mapping[str, Step], gpu: torch.device | None, progress: Progress) -> tuple[StepReport, ...]:
    # The CPU has all its turns first, since a GPU that fails can leave torch unusable.
    turns = [(title, _CPU) for title in steps]
    if gpu is not None:
        turns += [(title, gpu) for title in steps for _ in range(2)]
    outcomes: dict[tuple[str, torch.device], list[Outcome]] = {turn: [] for turn in turns}
    errors: dict[str, dict[torch.device, str]] = {title: {} for title in steps}
    for number, (title, device) in enumerate(turns):
        where = "CPU" if device == _CPU else "GPU"
        if device not in errors[title]:
            progress(number / len(turns), f"Checking {title} on the {where}")
            try:
                outcomes[title, device].append(steps[title](device))
            except Exception as error:
                errors[title][device] = f"on the {where}: {describe_failure(error)}"
    return tuple(
        _compared(title, outcomes[title, _CPU], outcomes[title, gpu] if gpu else [], [*errors[title].values()])
        for title in steps
    )


def _compared(title: str, on_cpu: list[Outcome], on_gpu: list[Outcome], errors: list[str]) -> StepReport:
    gpu_seconds = tuple(outcome.seconds for outcome in on_gpu)
    if not on_cpu:
        return StepReport(title, "", None, gpu_seconds, (), tuple(errors))
    reference, agreements = on_cpu[0], []
    for criterion, answer in reference.answers.items() if on_gpu else ():
        try:
            both = [criterion.judge(answer, outcome.answers[criterion]) for outcome in on_gpu]
            agreements.append(next((each for each in both if not each.within_limit), both[-1]))
        except Exception as error:
            errors.append(f"in comparing the two: {describe_failure(error)}")
    return StepReport(title, reference.found, reference.seconds, gpu_seconds, tuple(agreements), tuple(errors))
