"""What the check has found, and its text. This imports no torch, so the panel can hold a report."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

_WIDTH = 100


@dataclass(frozen=True)
class Agreement:
    """One figure that compares the GPU's answer with the CPU's."""

    text: str
    within_limit: bool


@dataclass(frozen=True)
class StepReport:
    title: str
    found: str
    """What the CPU found, in a few words."""
    cpu_seconds: float | None
    gpu_seconds: tuple[float, ...]
    """Of the first and the second run, as far as they ended."""
    agreements: tuple[Agreement, ...]
    errors: tuple[str, ...]

    @property
    def verdict(self) -> str:
        if self.errors:
            return "FAILED"
        if not self.agreements:
            return "ran"
        return "agrees" if all(each.within_limit for each in self.agreements) else "DISAGREES"

    @property
    def passed(self) -> bool:
        return self.verdict in ("ran", "agrees")


@dataclass(frozen=True)
class Report:
    machine: Mapping[str, str]
    """Versions and devices, by their headings."""
    gpu: str | None
    """The kind of device that was compared with the CPU, if there was one."""
    steps: tuple[StepReport, ...]

    @property
    def passed(self) -> bool:
        return all(step.passed for step in self.steps)

    @property
    def conclusion(self) -> str:
        if not self.passed:
            return f"FAILED: {', '.join(step.title for step in self.steps if not step.passed)}. Please report this."
        if self.gpu is None:
            return "Every step ran on the CPU. No GPU was used, so nothing was compared."
        return "Every step ran, and the GPU agrees with the CPU."

    def text(self) -> str:
        """For a font of fixed width. It names no user and no folder, so it can go into a bug report."""
        lines = [_wrapped(f"{heading:<12}", value) for heading, value in self.machine.items()]
        columns = ["CPU"] if self.gpu is None else ["CPU", "GPU, first", "GPU, again"]
        lines += ["", _row("Step", columns, "Result")]
        for step in self.steps:
            seconds = (step.cpu_seconds, *step.gpu_seconds, None, None)[: len(columns)]
            times = ["-" if each is None else f"{each:.2f} s" for each in seconds]
            lines.append(_row(step.title, times, f"{step.verdict}: {step.found}" if step.found else step.verdict))
            lines += [_wrapped("    ", detail) for detail in (*(each.text for each in step.agreements), *step.errors)]
        return "\n".join([*lines, "", self.conclusion])


def _row(title: str, times: list[str], result: str) -> str:
    return f"{title:<18}{''.join(f'{each:>12}' for each in times)}  {result}"


def _wrapped(start: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=start, subsequent_indent=" " * len(start))
