"""NPP's time for one 256³ scan beside deepbet's, and the share of it that is spent outside torch."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from benchmarks import speed
from benchmarks.common import as_nifti
from benchmarks.processes import brainprep_run, measure
from BrainPrepLib.methods.nn.devices import has_fast_bfloat16

TURNS = 15
_NO_BFLOAT16_TITLE = "The same, with bfloat16 switched off"
# For each line that it is sent, it does the work twice, and answers with the seconds of the second time, as in a batch.
_WARM = """
import sys, timeit
{}
for _ in sys.stdin:
    work()
    print(timeit.timeit(work, "import gc; gc.enable()", number=1), flush=True)
"""
_OURS = """
from pathlib import Path
from benchmarks.speed import file_to_files
work = lambda: file_to_files(Path(sys.argv[1]), "npp", Path(sys.argv[1]).with_name("out"))
"""
_HEAP = "from BrainPrepLib.cli import heap; heap.keep_freed_memory() and heap.fetch_ahead()\n"
_NO_BFLOAT16 = "import torch; torch.cpu._is_avx512_bf16_supported = lambda: False"


def in_turns(timers):
    """The median of each. They take turns, so that a slow spell of the machine falls on all alike."""
    return np.median([[timer() for timer in timers] for _ in range(TURNS)], axis=0)


def warm_seconds(programs, files):
    def ask(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with ExitStack() as stack:
        timers = []
        for program, tuned in programs:
            with speed.pages(huge=tuned):
                command = [sys.executable, "-c", _HEAP * tuned + _WARM.format(program), *files]
                process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            timers.append(partial(ask, stack.enter_context(process)))
            timers[-1]()
        return in_turns(timers)


def process_seconds(files):
    def deepbet(*, tuned):
        with speed.pages(huge=tuned):
            return measure("-c", _HEAP * tuned + speed.DEEPBET, *files)[0]

    def ours():
        return brainprep_run(files[0], "-o", files[0].with_name("out"))[0]

    return in_turns([ours, partial(deepbet, tuned=False), partial(deepbet, tuned=True)])


def tables(bench):
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name) / f"{each}.nii.gz" for each in ("scan", "brain", "mask")]
        as_nifti(bench.sets["OMEGA"][0].scan).to_filename(files[0])
        variants = {"Warm, file to files": _OURS}
        if has_fast_bfloat16(torch.device("cpu")):
            variants[_NO_BFLOAT16_TITLE] = _OURS + _NO_BFLOAT16
        programs = [(speed.DEEPBET_WORK, tuned) for tuned in (False, True)]
        programs += [(program, True) for program in variants.values()]
        plain, tuned, *ours = warm_seconds(programs, files)
        times = [(title, "0.30", own, plain, tuned) for title, own in zip(variants, ours, strict=True)]
        times.append(("A whole process", "0.50", *process_seconds(files)))
        shares = {"Warm, without reading and writing": speed.outside_torch(files[0], Path(name) / "out")}
        if has_fast_bfloat16(torch.device("cpu")):
            with mock.patch.object(torch.cpu, "_is_avx512_bf16_supported", lambda: False):
                shares[_NO_BFLOAT16_TITLE] = speed.outside_torch(files[0], Path(name) / "out")
    rows = [["", "NPP, s", "deepbet, s", "Ratio", "Target", "deepbet, tuned, s", "Ratio to that"]]
    for title, target, own, plain, tuned in times:
        figures = [f"{value:.2f}" for value in (own, plain, own / plain, tuned, own / tuned)]
        rows.append([title, *figures[:3], target, *figures[3:]])
    for title, (computing, share) in shares.items():
        rows.append([title, f"{computing:.2f}", "", "", "", "", ""])
        rows.append(["Of that, outside torch", f"{computing * share:.2f}", "", f"{share:.2f}", "0.15", "", ""])
    yield "speed-targets", rows
