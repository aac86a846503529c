"""`brainprep export`."""

import argparse
from pathlib import Path

from BrainPrepLib.study.exchange.export import export_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="OUT", help="the output folder of a run or a review")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="a new folder")
    parser.add_argument("--accepted", action="store_true", help="only the accepted cases")
    parser.add_argument("--with-scans", action="store_true", help="copy the scans too, which show faces")


def main(arguments: argparse.Namespace) -> int:
    print(export_study(arguments.study, arguments.output, accepted=arguments.accepted, with_scans=arguments.with_scans))
    return 0
