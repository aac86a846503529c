import subprocess
import sys

import psutil

from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.tasks import WarmUp
from support import ROOT


def gone(pid):
    try:
        psutil.Process(pid).wait(20)
    except psutil.NoSuchProcess:
        return True
    except psutil.TimeoutExpired:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_the_interpreter_behind_a_launcher_is_stopped_too(tmp_path):
    launcher = tmp_path / "launcher"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\ntrue\n')
    launcher.chmod(0o755)
    worker, replies = Worker(str(launcher)), []
    for settings in (Settings("ernet"), Settings(device="cpu")):  # the second replaces the first
        worker.submit("slot", WarmUp(settings), replies.append, replies.append, Priority.NOW)
    worker.wait()
    pid = worker.pid
    assert (replies, psutil.Process(pid).parent().name()) == (["cpu"], "launcher")
    worker.close()
    assert gone(pid)


def test_a_missing_interpreter_is_a_message():
    worker, replies = Worker("/no/such/python"), []
    worker.submit("slot", WarmUp(Settings()), replies.append, replies.append, Priority.NOW)
    worker.wait()
    worker.close()
    assert "could not be started" in replies[0]


def test_the_worker_ends_with_its_parent_and_takes_its_files_along():
    code = """
import os
from BrainPrepLib.worker.client import *
from BrainPrepLib.worker.tasks import *
worker = Worker()
worker.submit("", Score(None, None, {}), print, print, Priority.NOW)
worker.wait()
print(worker.pid, worker.hold("a scan"), flush=True)
os._exit(0)
"""
    *_, pid, held = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert gone(int(pid))
    assert not ROOT.joinpath(held).parent.exists()
