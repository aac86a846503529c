"""`brainprep run`."""

import argparse
import gc
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from BrainPrepLib.cli.arguments import UsageError, add_settings, settings_from
from BrainPrepLib.cli.list_cases import print_guesses
from BrainPrepLib.errors import BrainPrepError, InputError, describe
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.inputs.cases import COMPANIONS, Case, find_cases
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import SUMMARY, Worklist, summarise, without_collecting
from BrainPrepLib.study.run import batch
from BrainPrepLib.study.run.jobs import FAILED, PROTECTED, WRITTEN, Job, jobs_for
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.study.storage import bids, store
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import read_record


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


def _with_quick_start(ended: Iterator[Job]) -> Iterator[Job]:
    """Keep Python's garbage collector away from the objects that the first case imports, now and at exit.

    They are a million, none of them garbage. Only for a process that ends with the run: what exists by then is kept.
    """
    with without_collecting():
        first = next(ended, None)
        gc.freeze()
    if first is not None:
        yield first
        yield from ended


def main(arguments: argparse.Namespace) -> int:
    settings, summary = settings_from(arguments), arguments.output / SUMMARY
    if summary.resolve() in map(Path.resolve, arguments.inputs):
        raise UsageError(f"{summary} is an input, and would be overwritten; rename it")
    cases, complete = _cases(arguments, settings)
    if not cases:
        return 1
    _check_writable(arguments.output)
    if arguments.bids:
        with locked(arguments.output):
            bids.start(arguments.output)
    worklist = Worklist(arguments.output, cases, visits=arguments.visits)
    worklist.drop_deleted_anchors()
    for remark in worklist.remarks:
        print(remark)
    for item in (item for item in worklist.items if item.left_out):
        print(f"{item.case.name} is left out. {item.left_out}")
    items = {item.case.key: item for item in worklist.items}
    jobs = jobs_for(worklist, settings, overwrite=arguments.overwrite)
    if arguments.scheduler:
        ended = batch.run_on_cluster(jobs, arguments.scheduler)
    else:
        ended = _with_quick_start(batch.run_here(jobs)) if arguments.own_process else batch.run_here(jobs)
    outcomes: Counter[str] = Counter()
    # The bar goes to standard output, so that standard error holds failures alone.
    for job in tqdm(ended, total=len(items), unit="case", file=sys.stdout, disable=len(items) == 1):
        for remark in job.remarks:
            tqdm.write(remark)
        if job.only_if_outdated and job.outcome not in (WRITTEN, FAILED):
            continue
        item = items.setdefault(job.case.key, worklist.by_name.get(job.case.name) or Item(job.case))
        item.case, item.error = job.case, job.error
        outcomes[job.outcome] += 1
        if job.error:
            tqdm.write(job.error, file=sys.stderr)
        elif job.outcome == WRITTEN and (record := read_record(worklist.out / job.case.name)):
            notes = (note for note in record.notes if note not in item.guesses)
            tqdm.write(" ".join([f"{job.case.name}: {record.status}.", *record.flags, *notes]))
    store.tidy(worklist.out)
    worklist.save_failures()
    summarise(arguments.output)
    if print_guesses((i.visit_entry.patient, guess) for i in worklist.items if i.visit_entry for guess in i.guesses):
        print(f"To confirm or correct the guesses, run the table that `brainprep list {arguments.output}` writes.")
    if outcomes[PROTECTED]:
        print(
            "A reviewed case keeps its own options and lesion, whatever this run asks for. To change them and keep its "
            "edits, open it in the panel and press Apply. --overwrite makes it afresh."
        )
    counts = ", ".join(f"{count} {name}" for name, count in outcomes.items())
    print(f"{counts or 'Nothing to process'}; see {arguments.output}")
    return 0 if complete and not any(item.error for item in items.values()) else 1
