"""The panel's side of the worker. It never blocks: call `poll` from a timer."""

import itertools
import os
import signal
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeVar

import BrainPrepLib
from BrainPrepLib import scratch
from BrainPrepLib.errors import describe
from BrainPrepLib.worker import mailbox
from BrainPrepLib.worker.context import Task
from BrainPrepLib.worker.slots import Kind, Slot

T = TypeVar("T")


class Priority(IntEnum):
    NOW = 0
    """The user is waiting."""
    SAVE = 1
    """Never dropped: it outlives Cancel, and `close` waits for it."""
    NEXT_CASE = 2
    IDLE = 3


@dataclass
class _Job:
    name: str
    slot: Slot
    priority: Priority
    task: Task[Any]
    on_done: Callable[[Any], None]
    on_error: Callable[[str], None]
    due_at: float = 0.0
    wanted: bool = True


class Worker:
    module = "BrainPrepLib.worker"
    """What the process runs."""

    def __init__(self, python: str = sys.executable) -> None:
        self._python = python
        self._folder = scratch.make_folder()
        self._remove_folder = weakref.finalize(self, scratch.remove_folder, self._folder)
        self._numbers = itertools.count()
        self._process: subprocess.Popen[bytes] | None = None
        self._waiting: list[_Job] = []
        self._running: _Job | None = None
        self._released: list[Path] = []
        self.pid: int | None = None
        """The interpreter's own; in Slicer the process that we start is only its launcher."""
        self.progress = (0.0, "")

    def another(self) -> "Worker":
        return Worker(self._python)

    def hold(self, scan: object) -> Path:
        """Hand a scan over once, for many tasks to name."""
        path = self._folder / f"held-{next(self._numbers)}"
        mailbox.post(path, scan)
        return path

    def release(self, path: Path) -> None:
        """Delete a held scan once no task could need it."""
        self._released.append(path)

    def submit(
        self,
        slot: Slot,
        task: Task[T],
        on_done: Callable[[T], None],
        on_error: Callable[[str], None],
        priority: Priority,
        delay: float = 0.0,
    ) -> None:
        """Queue a task. It replaces one that still waits in the same slot, so only the latest request is run.

        It starts after `delay` seconds at the earliest, and no less urgent task starts before it.
        """
        self._waiting = [job for job in self._waiting if job.slot != slot]
        due_at = time.monotonic() + delay if delay else 0.0
        self._waiting.append(_Job(str(next(self._numbers)), slot, priority, task, on_done, on_error, due_at))

    def drop(self, *names: Kind | Slot) -> None:
        """Forget these tasks. One that is running finishes, and its result is ignored."""
        self._waiting = [job for job in self._waiting if not job.slot.among(names)]
        if self._running is not None and self._running.slot.among(names):
            self._running.wanted = False

    def keep_waiting(self, kind: Kind, slots: set[Slot]) -> None:
        """Drop the waiting tasks of this kind, except those that are named."""
        self._waiting = [job for job in self._waiting if job.slot in slots or job.slot.kind != kind]

    def has(self, *names: Kind | Slot) -> bool:
        """Whether any of these tasks is waiting or running; with no names, any at all."""
        return any(job.wanted and job.slot.among(names) for job in self._jobs())

    def _jobs(self) -> list[_Job]:
        return self._waiting if self._running is None else [self._running, *self._waiting]

    def cancel(self) -> None:
        """Stop the work at once, by ending the process."""
        kept = {job.slot: job for job in self._jobs() if job.priority == Priority.SAVE}
        if self._running is not None and self._running.priority == Priority.SAVE:
            self._waiting = [job for job in kept.values() if job is not self._running]
            return
        if self._running is not None:
            self._stop()
        self._running, self._waiting = None, list(kept.values())

    def poll(self) -> None:
        self.pid = mailbox.collect(self._folder / "pid") or self.pid
        if (job := self._running) is not None:
            report = mailbox.collect(self._folder / "progress")
            if report is not None and report[0] == job.name and job.priority == Priority.NOW:
                self.progress = report[1:]
            died = self._process is None or self._process.poll() is not None
            reply = mailbox.collect(self._folder / f"reply-{job.name}")
            if reply is None and not died:
                return
            self._running, self.progress = None, (0.0, "")
            succeeded, value = reply or (False, self._cause_of_death())
            if job.wanted:
                (job.on_done if succeeded else job.on_error)(value)
        self.start_next()
        while self._released and not self._jobs():
            self._released.pop().unlink(missing_ok=True)

    def start_next(self) -> None:
        """Start a waiting task now if the worker is idle. Unlike `poll`, this never calls back with a result."""
        if self._running is None and self._waiting:
            job = min(self._waiting, key=lambda job: job.priority)
            if time.monotonic() >= job.due_at:
                self._start(job)

    def _start(self, job: _Job) -> None:
        self._waiting = [other for other in self._waiting if other is not job]
        try:
            if self._process is None or self._process.poll() is not None:
                self._launch()
            assert self._process is not None and self._process.stdin is not None
            mailbox.post(self._folder / f"task-{job.name}", job.task)
            self._process.stdin.write(f"{job.name}\n".encode())
        except OSError as error:
            job.on_error(f"The worker could not be started: {describe(error)}")
        else:
            self._running = job

    def _launch(self) -> None:
        self._stop()
        # First on the path, so that the worker runs this very copy; `-P` keeps the working folder off it.
        paths = [str(Path(BrainPrepLib.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        with (self._folder / "log").open("wb") as log:
            self._process = subprocess.Popen(
                [self._python, "-P", "-m", self.module],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                bufsize=0,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), mailbox.FOLDER: str(self._folder)},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def _cause_of_death(self) -> str:
        # The exit code says nothing: Slicer's launcher gives 1 for a kill, as Python does for an error.
        lines = (self._folder / "log").read_text(errors="replace").strip().splitlines()
        cause = mailbox.collect(self._folder / "crash") or "it may have run out of memory"
        cause = lines[-1] if lines and self.pid is None else cause  # it never got as far as starting
        return f"The worker process stopped ({cause}). Press Apply to start a new one."

    def _stop(self) -> None:
        process, self._process = self._process, None
        pid, self.pid = mailbox.collect(self._folder / "pid") or self.pid, None
        if process is None or process.stdin is None:
            return
        with suppress(OSError):
            process.stdin.write(f"{mailbox.QUIT}\n".encode())
        with suppress(OSError):
            process.stdin.close()
        if pid is not None and process.poll() is None:
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)
        process.kill()
        process.wait()

    def wait(self, *names: Kind | Slot, timeout: float = 600) -> None:
        """Block until these tasks have ended. For scripts, and for closing."""
        deadline = time.monotonic() + timeout
        while self.has(*names):
            if time.monotonic() > deadline:
                raise TimeoutError("the worker did not finish in time")
            self.poll()
            time.sleep(0.005)

    def close(self) -> None:
        try:
            self.cancel()
            self.wait()
        finally:
            self._stop()
            self._remove_folder()
