"""`brainprep run`."""

import argparse
import os
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import nibabel  # noqa: F401  # now, since it would slow torch's import if the thread that reads imported it meanwhile
from tqdm import tqdm

from BrainPrepLib.cli import heap
from BrainPrepLib.cli.arguments import add_settings, settings_from
from BrainPrepLib.cli.list_cases import print_guesses
from BrainPrepLib.errors import BrainPrepError, InputError, UsageError, describe
from BrainPrepLib.garbage import keeping_for_good
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import CHANGES, METHODS
from BrainPrepLib.study.changes import outcomes as comparing
from BrainPrepLib.study.changes import stored, tables
from BrainPrepLib.study.inputs.cases import COMPANIONS, Case, find_cases
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import SUMMARY, Worklist, is_output, summarise
from BrainPrepLib.study.run import batch
from BrainPrepLib.study.run.jobs import COMPARED, FAILED, PROCESSED, PROTECTED, WRITTEN, Job, PatientJob, jobs_for
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.study.storage import bids, store
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record
from BrainPrepLib.study.visits.earlier import Against

_BOTH = "both"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a scan, folder, zip, DICOMDIR or CSV")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    add_settings(parser)
    for role, text in COMPANIONS.items():
        users = ", ".join(name for name, method in METHODS.items() if role in method.companions)
        parser.add_argument(
            "--" + role.replace("_", "-"), type=Path, metavar="FILE", help=f"{users}: {text}" if users else text
        )
    parser.add_argument("--visits", action="store_true", help="group the scans by DICOM study, BIDS session or folder")
    parser.add_argument(CHANGES.flag, action="store_true", help=f"with --visits: {CHANGES.help}")
    parser.add_argument(
        "--against",
        choices=[*map(str, Against), _BOTH],
        help="the visit that --changes compares with (default: previous)",
    )
    parser.add_argument("--overwrite", action="store_true", help="redo every case, even reviewed ones")
    parser.add_argument("--bids", action="store_true", help="write BIDS derivatives")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _cases(arguments: argparse.Namespace, settings: Settings) -> tuple[list[Case], bool]:
    """The cases, and whether every input gave some."""
    companions = {role: Path(os.path.abspath(path)) for role in COMPANIONS if (path := getattr(arguments, role))}
    for role in companions.keys() - {*ROLES, "lesion", *settings.spec.companions}:
        raise UsageError(
            f"--{role} does not go with --method {settings.method}; it gives {COMPANIONS[role]} to another method"
        )
    if {"phase", "imaginary"} <= companions.keys():
        raise UsageError("give --phase or --imaginary, not both")
    found: dict[str, Case] = {}
    complete = True
    for path in arguments.inputs:
        try:
            found |= {
                case.key: case
                for case in find_cases(
                    [path],
                    raw=settings.spec.reads_arrays,
                    remark=print,
                    output=arguments.output,
                    visits=arguments.visits,
                )
            }
        except InputError as error:
            print(describe(error), file=sys.stderr)
            complete = False
    for role in companions.keys() - {"template_labels", "structural"} if len(found) > 1 else ():
        raise UsageError(f"--{role} fits one scan, but there are {len(found)}; use a CSV with a column '{role}'")
    return [replace(case, companions=case.companions | companions) for case in found.values()], complete


def _check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise BrainPrepError(f"cannot write to {out} ({str(error.strerror).lower()}); choose another folder") from error


def _fetching_memory(jobs: Iterator[Job | PatientJob]) -> Iterator[Job | PatientJob]:
    """Pass the jobs on, and fetch memory ahead if the first is a single human scan that must be computed.

    A rodent's scan needs less, and whether a patient's visits need any work is not known yet.
    """
    for first in islice(jobs, 1):
        if isinstance(first, Job) and not first.settings.spec.rodent and not first.plan().outcome:
            heap.fetch_ahead()
        yield first
    yield from jobs


def _with_quick_start(ended: Iterator[Job]) -> Iterator[Job]:
    """The first case imports torch."""
    with keeping_for_good():
        first = next(ended, None)
    if first is not None:
        yield first
        yield from ended


class _Bar:
    """It goes to standard output, so that standard error holds failures alone, and is drawn only on a terminal."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._waiting, self._compared, self._lock = set(keys), 0, threading.Lock()
        hidden = len(self._waiting) == 1 or not sys.stdout.isatty()
        self._bar = tqdm(total=len(self._waiting), unit="case", file=sys.stdout, disable=hidden, miniters=1)

    def advance(self, key: str, step: str) -> None:
        with self._lock:  # a cluster's news comes in another thread
            if step == COMPARED:
                self._compared += 1
                self._bar.set_postfix_str(f"{self._compared} compared")
            elif key in self._waiting:
                self._waiting.remove(key)
                self._bar.update()

    def close(self) -> None:
        self._bar.close()


def _against(arguments: argparse.Namespace, settings: Settings) -> list[Against]:
    if arguments.against and not arguments.changes:
        raise UsageError("--against needs --changes")
    if arguments.changes and settings.spec.rodent:
        raise UsageError(f"--changes is for human scans, and does not go with --method {settings.method}")
    chosen = arguments.against or Against.PREVIOUS
    return [each for each in Against if arguments.changes and chosen in (each, _BOTH)]


def _worklist(arguments: argparse.Namespace, cases: list[Case] | None) -> Worklist:
    _check_writable(arguments.output)
    if arguments.bids:
        with locked(arguments.output):
            bids.start(arguments.output)
    worklist = Worklist(arguments.output, cases, visits=arguments.visits)
    if arguments.changes and not any(item.visit_entry for item in worklist.items):
        raise UsageError("--changes compares a patient's visits, and these scans are in none; add --visits")
    worklist.drop_deleted_anchors()
    for remark in worklist.remarks:
        print(remark)
    for item in (item for item in worklist.items if item.left_out):
        print(f"{item.case.name} is left out. {item.left_out}")
    return worklist


def _tell(job: Job, item: Item) -> None:
    if job.error:
        tqdm.write(job.error, file=sys.stderr)
    elif job.outcome == WRITTEN and (record := read_record(job.out / job.case.name)):
        notes = (note for note in record.notes if note not in item.guesses)
        tqdm.write(" ".join([f"{job.case.name}: {record.status}.", *record.flags, *notes]))


def _tell_of_comparisons(kinds: Counter[str]) -> None:
    if not kinds:
        print("Nothing was compared, because no series with a result has an earlier visit.")
    elif kinds[comparing.COMPARED] or kinds[comparing.KEPT]:
        print(f"A candidate counts only once a reader has confirmed it. {stored.NO_PROOF}")


def main(arguments: argparse.Namespace) -> int:
    tunable = arguments.own_process and not arguments.scheduler
    keeps_memory = tunable and heap.keep_freed_memory()
    settings, out = settings_from(arguments), arguments.output
    against, inputs = _against(arguments, settings), [path.resolve() for path in arguments.inputs]
    for table in (out / name for name in (SUMMARY, *tables.FILES) if (out / name).resolve() in inputs):
        raise UsageError(f"{table} is an input, and would be overwritten; rename it")
    only_compare = bool(against) and inputs == [out.resolve()] and is_output(out)
    if only_compare:
        print("The input is the output folder, so its results are compared, and no new scan is looked for.")
    cases, complete = (None, True) if only_compare else _cases(arguments, settings)
    if cases == []:
        return 1
    worklist = _worklist(arguments, cases)
    items = {item.case.key: item for item in worklist.items}
    jobs = jobs_for(worklist, settings, overwrite=arguments.overwrite, against=against, process=not only_compare)
    outcomes, compared = Counter[str](), Counter[str]()
    with closing(_Bar(items)) as bar:
        if arguments.scheduler:
            ended = batch.run_on_cluster(jobs, arguments.scheduler, bar.advance)
        else:
            ended = batch.run_here(_fetching_memory(jobs) if keeps_memory else jobs, bar.advance)
        for job in _with_quick_start(ended) if tunable else ended:
            bar.advance(job.case.key, PROCESSED)
            for remark in job.remarks:
                tqdm.write(remark)
            if not job.only_if_outdated or job.outcome in (WRITTEN, FAILED):
                item = items.setdefault(job.case.key, worklist.by_name.get(job.case.name) or Item(job.case))
                item.case, item.error = job.case, job.error
                outcomes[job.outcome] += 1
                _tell(job, item)
            for each in job.comparisons:
                compared[each.kind] += 1
                tqdm.write(each.sentences, file=sys.stderr if each.kind == comparing.FAILED else sys.stdout)
    store.tidy(worklist.out)
    worklist.save_failures()
    summarise(out)
    if print_guesses((i.visit_entry.patient, guess) for i in worklist.items if i.visit_entry for guess in i.guesses):
        print(f"To confirm or correct the guesses, run the table that `brainprep list {out}` writes.")
    if outcomes[PROTECTED]:
        print(
            "A reviewed case keeps its own options and lesion, whatever this run asks for. To change them and keep its "
            "edits, open it in the panel and press Apply. --overwrite makes it afresh."
        )
    if against:
        _tell_of_comparisons(compared)
    elif outdated := [name for name in worklist.visits if stored.is_outdated(worklist.out, name)]:
        print(f"The comparisons of {len(outdated)} series no longer count. Add --changes to make them again.")
    counts = ", ".join(f"{count} {name}" for name, count in (outcomes + compared).items())
    print(f"{counts or 'Nothing to process'}; see {out}")
    has_failed = outcomes[FAILED] if only_compare else any(item.error for item in items.values())
    return 0 if complete and not has_failed and not compared[comparing.FAILED] else 1
