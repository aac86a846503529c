"""Each test needs a process of its own, since glibc's settings cannot be taken back."""

import os
import platform
import subprocess
import sys

import pytest

from support import ROOT, run, study

resource = pytest.importorskip("resource")
GLIBC = tuple(map(int, (platform.libc_ver()[1] or "0").split(".")))
LIMITS = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
pytestmark = [
    pytest.mark.skipif(GLIBC < (2, 36), reason="needs glibc 2.36"),
    pytest.mark.skipif(bool(LIMITS - {resource.RLIM_INFINITY}), reason="a ulimit on memory is set"),
    pytest.mark.skipif(not resource.getrusage(resource.RUSAGE_SELF).ru_minflt, reason="page faults are not counted"),
]

# The case is planned but not computed, which needs no torch. Then two rounds of arrays count their fresh pages.
SCRIPT = """
import resource, sys, threading
from BrainPrepLib.cli.main import main
from BrainPrepLib.study.run import batch
batch.run_here = lambda jobs, progress: (job for job in list(jobs) if job.plan().outcome)
{call}
for thread in threading.enumerate():
    if "_touch_pages" in thread.name:
        thread.join()
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    [b"x" * (40 << 20) for _ in range(3)]
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
FEW_PAGES = 30  # 120 MB are 60 huge pages, or 30,000 ordinary ones


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heap")
    arguments = ["run", *study(folder / "in", 1), "-o", folder / "out"]
    assert run(*arguments) == 0
    return arguments


def fetched_and_kept(call, *arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    command = [sys.executable, "-c", SCRIPT.format(call=call), *arguments]
    said = subprocess.check_output(command, cwd=ROOT, env=inherited | variables)
    return [int(pages) < FEW_PAGES for pages in said.split()[-2:]]


def test_a_run_with_work_has_its_memory_ready(arguments):
    assert fetched_and_kept("main()", *arguments, "--overwrite") == [True, True]


def test_a_run_that_is_up_to_date_fetches_none(arguments):
    assert fetched_and_kept("main()", *arguments) == [False, True]


@pytest.mark.parametrize(
    ("call", "variables"),
    [
        ("main(sys.argv[1:])", {}),
        ("resource.setrlimit(resource.RLIMIT_AS, (1 << 40, 1 << 40)); main()", {}),
        ("resource.setrlimit(resource.RLIMIT_DATA, (1 << 40, 1 << 40)); main()", {}),
        ("main()", {"MALLOC_ARENA_MAX": "4"}),
    ],
    ids=["a caller's process", "ulimit -v", "ulimit -d", "the user's own setting"],
)
def test_the_heap_is_left_alone(arguments, call, variables):
    assert fetched_and_kept(call, *arguments, "--overwrite", **variables) == [False, False]
