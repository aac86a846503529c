"""Processes that start at once, as forks of one that has imported torch and BrainPrep. They know the trivial method."""

import gc
import multiprocessing
import os
import runpy
import subprocess
import sys
from contextlib import contextmanager
from multiprocessing import forkserver
from types import SimpleNamespace
from unittest import mock

import support
from BrainPrepLib.worker import client, memory

_IMPORTED = ["forks", "trivial", "repeats", "BrainPrepLib.methods.core.engine", "BrainPrepLib.methods.mouse.logic"]


def keeping_memory():
    """The panel and its worker give freed memory back after each task, and the next must fetch it again."""
    return mock.patch.object(memory, "give_back", lambda: None)


def _run(module, arguments, environment, stdin):
    gc.freeze()  # or each collection would go through, and so copy, all that was imported
    os.environ.clear()
    os.environ.update(environment)
    os.dup2(stdin.fileno(), 0)
    sys.argv = [module, *arguments]
    import preload  # noqa: F401

    with support.networks_run_once(), keeping_memory():
        runpy.run_module(module, run_name="__main__")


def server():
    """Start the process that is forked, if it is not running. Gives the `multiprocessing` context that uses it."""
    forkserver.set_forkserver_preload(_IMPORTED)
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


class Fork:
    """`python -m module arguments`, with as much of `subprocess.Popen` as is used. It needs `trivial_method`."""

    def __init__(self, module, *arguments, env=os.environ):
        context = server()
        theirs, ours = context.Pipe(duplex=False)
        with theirs, ours:
            arguments = module, list(map(str, arguments)), dict(env), theirs
            self._process = context.Process(target=_run, args=arguments, daemon=True)
            self._process.start()
            self.stdin = os.fdopen(os.dup(ours.fileno()), "wb", buffering=0)
        self.kill = self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self):
        self._process.join()
        self.stdin.close()
        return self._process.exitcode


@contextmanager
def forked_workers():
    """Each `Worker` still has a process of its own, which can be killed."""

    def start(command, env, **_):
        return Fork("BrainPrepLib.worker", env=env)

    with mock.patch.object(client, "subprocess", SimpleNamespace(Popen=start, PIPE=subprocess.PIPE)), keeping_memory():
        yield
