"""`brainprep merge`."""

import argparse
from pathlib import Path

from BrainPrepLib.study.exchange.merge import merge


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="OUT", help="your study")
    parser.add_argument("copy", type=Path, metavar="FOLDER", help="the copy that a colleague has reviewed")


def main(arguments: argparse.Namespace) -> int:
    print(merge(arguments.study, arguments.copy))
    return 0
