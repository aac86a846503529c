"""`brainprep list`."""

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from BrainPrepLib.errors import InputError, UsageError, describe
from BrainPrepLib.garbage import without_collecting
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.study.inputs.cases import Case, find_cases
from BrainPrepLib.study.inputs.table_labels import LEFT_OUT
from BrainPrepLib.study.review.worklist import Worklist, is_output
from BrainPrepLib.study.storage.folders import assign_folders
from BrainPrepLib.study.visits.grouping import Grouping
from BrainPrepLib.study.visits.table import SeriesRow, series_rows, write_key, write_rows

_MOST_GUESSES_PRINTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "what `run` takes; and the output folder of a study, to list its cases too"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=text)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="CASES.csv")
    parser.add_argument("--key", type=Path, metavar="KEY.csv", help="also write each patient's name, ID and dates")
    parser.add_argument("--method", choices=METHODS, default="npp", help="decides whether raw files are listed")


def print_guesses(guesses: Iterable[tuple[str, str]]) -> int:
    """Each is a patient and a sentence. Gives the number of different sentences."""
    patients: dict[str, dict[str, None]] = {}
    for patient, guess in guesses:
        patients.setdefault(guess, {})[patient] = None
    for guess, own in list(patients.items())[:_MOST_GUESSES_PRINTED]:
        more = f" and {len(own) - 1} more" if len(own) > 1 else ""
        print(f"Guess about {next(iter(own))}{more}: {guess}")
    if len(patients) > _MOST_GUESSES_PRINTED:
        print(f"There are {len(patients) - _MOST_GUESSES_PRINTED} more guesses.")
    return len(patients)


def _grouped(cases: Sequence[Case], study: Path | None, table: Path) -> tuple[Grouping, list[SeriesRow]]:
    """The study's own grouping stays as it is."""
    if study is None:
        out = Path(os.path.abspath(table.with_suffix(".results")))  # a folder that holds nothing
        named, records = assign_folders(cases, out, {}), {}
    else:
        worklist = Worklist(study)
        out, records = worklist.out, {item.case.name: item.record for item in worklist.items}
        known = {item.case.name: item.case for item in worklist.items}
        named = assign_folders(cases, out, {name: worklist.ledger.claim(known[name], records[name]) for name in known})
        named = list((known | {case.name: case for case in named}).values())
    grouping = Grouping(out, records.get)
    grouping.add(named, by_files=True)
    return grouping, list(series_rows(grouping.entries, {case.name: case for case in named}, records.get))


def _check_targets(arguments: argparse.Namespace) -> None:
    targets = [path.resolve() for path in (arguments.output, arguments.key) if path is not None]
    if len(set(targets)) < len(targets):
        raise UsageError("give the table and the key different names")
    for target in targets:
        if target.suffix.lower() != ".csv":
            raise UsageError(f"{target.name} must end in .csv")
        if target.exists():
            raise UsageError(
                f"{target} is there already, and may hold your corrections; remove it, or give another name"
            )
        target.parent.mkdir(parents=True, exist_ok=True)


@without_collecting()
def main(arguments: argparse.Namespace) -> int:
    _check_targets(arguments)
    studies = [path for path in arguments.inputs if is_output(path)]
    if len(studies) > 1:
        raise UsageError("give the output folder of one study at most")
    cases, complete = dict[str, Case](), True
    for path in (path for path in arguments.inputs if path not in studies):
        try:
            found = find_cases([path], raw=METHODS[arguments.method].reads_arrays, remark=print, visits=True)
            cases |= {case.key: case for case in found}
        except InputError as error:
            print(describe(error), file=sys.stderr)
            complete = False
    study = next(iter(studies), None)
    grouping, every = _grouped(list(cases.values()), study, arguments.output)
    for remark in grouping.remarks:
        print(remark)
    rows = [row for row in every if row.case.path is not None]
    if len(rows) < len(every):
        print(
            f"{len(every) - len(rows)} cases were volumes of a scene. They have no files, so correct them in the panel."
        )
    if not rows:
        return 1
    if arguments.key is not None:
        write_key(arguments.key, rows, grouping.tags_of, study)
        print(f"{arguments.key} names the patients; keep it apart from the study.")
    write_rows(arguments.output, rows)
    guessed = print_guesses((row.patient, guess) for row in rows for guess in row.guesses)
    visits, left_out = {(row.patient, row.visit) for row in rows}, sum(row.role == LEFT_OUT for row in rows)
    counts = {"Patients": len({patient for patient, _ in visits}), "Visits": len(visits), "Series": len(rows)}
    counts |= {"Left out": left_out, "Guesses": guessed}
    print(" ".join(f"{name}: {count}." for name, count in counts.items()))
    print(f"Check {arguments.output}, correct it if need be, and give it to `brainprep run`.")
    return 0 if complete else 1
