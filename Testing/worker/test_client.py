import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.worklist import Worklist
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.context import Context
from BrainPrepLib.worker.opening import Open
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.tasks import Process, Score, WarmUp
from support import ROOT, gone, head, save
from visits import write_visit


def test_a_scan_kept_small_between_tasks_gives_the_same_result(tmp_path):
    path = save(head().with_data((head().data * 255 / head().data.max()).astype(np.uint8)), tmp_path / "scan.nii")
    context, task = Context(lambda *_: None), Process(ScanInput(Case.of(path)), Settings(), grow_mm=1)
    analysis = context.analysed(task.scan_input, task.settings).analysis
    before = task.run(context)
    context.rest()
    assert analysis.finding.scan.volume.data.dtype == np.uint8
    analysis.finding.measured.clear()
    after = task.run(context)
    assert after.measures == before.measures
    np.testing.assert_array_equal(after.images["brain"].data, before.images["brain"].data)


def test_preparing_a_visit_keeps_the_readers_series_ready_and_none_of_its_own(tmp_path, trivial_method):
    worklist = Worklist(tmp_path / "out", list(map(Case.of, write_visit(tmp_path / "visit"))), visits=True)
    said, settings = [], Settings("trivial")
    context = Context(lambda _, message: said.append(message))

    def opened(name):
        scan_input = ScanInput(worklist.by_name[name].case)
        return replace(
            scan_input, dependencies=Open(scan_input, settings, worklist.out, "reader").run(context).dependencies
        )

    def is_read_again(scan_input):
        said.clear()
        context.analysed(scan_input, settings)
        return "Reading the scan" in said

    readers = opened("T1")
    assert is_read_again(readers)
    others = [opened("T2"), opened("FLAIR")]
    assert not is_read_again(readers) and is_read_again(others[1])


def test_the_interpreter_behind_a_launcher_is_stopped_too(tmp_path):
    launcher = tmp_path / "launcher"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\ntrue\n')
    launcher.chmod(0o755)
    worker, replies = Worker(str(launcher)), []
    for settings in (Settings("ernet"), Settings(device="cpu")):  # the second replaces the first
        worker.submit(Slot(Kind.RESULT), WarmUp(settings), replies.append, replies.append, Priority.NOW)
    worker.wait()
    pid = worker.pid
    assert (replies, psutil.Process(pid).parent().name()) == (["cpu"], "launcher")
    worker.close()
    assert gone(pid)


def test_a_killed_worker_is_called_killed_whatever_its_launcher_says(tmp_path):
    launcher = tmp_path / "launcher"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@" || exit 1\n')
    launcher.chmod(0o755)
    worker, replies = Worker(str(launcher)), []
    worker.submit(Slot(Kind.RESULT), Score(None, None, {}), print, print, Priority.NOW)
    worker.wait()
    worker.submit(Slot(Kind.RESULT), WarmUp(Settings()), replies.append, replies.append, Priority.NOW)
    worker.start_next()
    psutil.Process(worker.pid).kill()
    worker.wait()
    worker.close()
    assert "memory" in replies[0]


def test_temporary_folders_do_not_outlive_a_kill():
    code = (
        "import os; from BrainPrepLib import scratch; print(scratch.make_folder(), flush=True); os.kill(os.getpid(), 9)"
    )
    folder = Path(
        subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, encoding="utf-8").stdout.strip()
    )
    assert folder.name.startswith("brainprep-")
    while folder.exists():
        time.sleep(0.02)


def test_a_missing_interpreter_is_a_message():
    worker, replies = Worker("/no/such/python"), []
    worker.submit(Slot(Kind.RESULT), WarmUp(Settings()), replies.append, replies.append, Priority.NOW)
    worker.wait()
    worker.close()
    assert "could not be started" in replies[0]


def test_the_worker_ends_with_its_parent_and_takes_its_files_along():
    code = """
import os
from BrainPrepLib.worker.client import *
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.tasks import *
worker = Worker()
worker.submit(Slot(Kind.RESULT), Score(None, None, {}), print, print, Priority.NOW)
worker.wait()
print(worker.pid, worker.hold("a scan"), flush=True)
os._exit(0)
"""
    *_, pid, held = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, encoding="utf-8").split()
    assert gone(int(pid))
    assert not ROOT.joinpath(held).parent.exists()
