import atexit
import os
import sys

from hypothesis import settings

os.environ["QT_QPA_PLATFORM"] = "offscreen"
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_sessionfinish(session, exitstatus):
    """After many windows in one process, the interpreter's own shutdown sometimes segfaults; the cause is not known.

    Leave before that, with pytest's verdict. test_view.py checks that the viewer itself exits cleanly.
    """
    if "BrainPrepLib.viewer.window" in sys.modules:
        atexit.register(lambda: (sys.stdout.flush(), sys.stderr.flush(), os._exit(int(exitstatus))))
