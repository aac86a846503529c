"""For the processes that tests start. Importing this makes "trivial" a method there, and running it starts a worker."""

import gc
import os
import runpy
from contextlib import ExitStack
from pathlib import Path

import support
import trivial

_FOR_GOOD = ExitStack()
_FOR_GOOD.enter_context(support.without_fsync())
_FOR_GOOD.enter_context(trivial.registered(Path(os.environ[trivial.WEIGHTS_VARIABLE])))

if __name__ == "__main__":
    with support.networks_run_once():
        gc.freeze()  # a worker collects often, and what was imported is no garbage
        runpy.run_module("BrainPrepLib.worker", run_name="__main__")
