"""Run by the Slicer application for `make test-slicer`: the panel's scenarios, inside the real thing."""

import importlib.util
import os
import shlex
import sys
import traceback
from pathlib import Path

import qt
import slicer

_TESTING = Path(__file__).resolve().parent
_TOOLS = ("pytest", "pytest_timeout", "hypothesis", "psutil")


def main():
    status = 1
    try:
        # The test tools go beside the checkout's other environments, not into the user's Slicer.
        tools = _TESTING.parent / ".venv" / f"slicer-tools-{sys.version_info.minor}"
        sys.path.append(str(tools))
        if missing := [name for name in _TOOLS if importlib.util.find_spec(name) is None]:
            slicer.util.pip_install(["--target", str(tools), *missing])
            sys.path_importer_cache.clear()
        import pytest

        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        sys.stdout.reconfigure(line_buffering=True)
        chosen = shlex.split(os.environ.get("TESTS", ""))
        status = int(pytest.main([str(_TESTING / "panel"), "--capture=sys", "-p", "no:faulthandler", *chosen]))
    except Exception:
        traceback.print_exc()
    finally:
        slicer.util.exit(status)


qt.QTimer.singleShot(0, main)  # once the application has started
