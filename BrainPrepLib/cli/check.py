"""`brainprep check`."""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if a step fails, or if the two devices disagree."


def main(arguments: argparse.Namespace) -> int:
    from BrainPrepLib.device_check.run import check  # torch takes seconds to import

    report = check(lambda fraction, message: print(message, file=sys.stderr))
    print(report.text())
    return 0 if report.passed else 1
