"""`brainprep report`."""

import argparse
from pathlib import Path

from BrainPrepLib.errors import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, metavar="OUT", help="the output folder of a run or a review")
    parser.add_argument(
        "other", type=Path, nargs="?", metavar="OTHER", help="a second output folder, to compare with the first"
    )
    parser.add_argument(
        "--statistics",
        type=Path,
        action="append",
        metavar="CSV",
        help="a table that names each scan's statistic map, in the columns file, statistic, kind (p, z or t) and dof; "
        "give it once for each output folder",
    )


def main(arguments: argparse.Namespace) -> int:
    from BrainPrepLib.study.report.comparison import write_comparison
    from BrainPrepLib.study.report.study_report import write_report

    count = 1 if arguments.other is None else 2
    tables = arguments.statistics or [None] * count
    if len(tables) != count:
        raise UsageError("give --statistics once for each folder, in the same order")
    if arguments.other is None:
        print(write_report(arguments.output, tables[0]))
    else:
        print(write_comparison(arguments.output, arguments.other, tables))
    return 0
