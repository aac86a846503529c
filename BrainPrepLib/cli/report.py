"""`brainprep report`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, metavar="OUT", help="the output folder of a run or a review")


def main(arguments: argparse.Namespace) -> int:
    from BrainPrepLib.study.report import write_report

    print(write_report(arguments.output))
    return 0
