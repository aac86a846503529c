"""Timing a whole process and measuring its peak memory."""

import subprocess
import sys
from pathlib import Path

# A child inherits its parent's peak when it is forked, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*arguments):
    """Seconds and peak GB of a Python process."""
    seconds, peak = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, arguments)], text=True).split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def brainprep_run(*arguments):
    return measure(Path(sys.executable).with_name("brainprep"), "run", *arguments, "--overwrite")
