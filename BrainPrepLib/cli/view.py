"""`brainprep view`."""

import argparse
import os
import sys
from pathlib import Path

from BrainPrepLib.cli.arguments import add_settings, settings_from
from BrainPrepLib.errors import BrainPrepError, UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="*", type=Path, metavar="INPUT", help="scans to load, or one folder, CSV or output to review"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help="where a review keeps its results")
    parser.add_argument("--screenshot", type=Path, metavar="FILE.png", help="process, save the window, and exit")
    parser.add_argument(
        "--visits", action=argparse.BooleanOptionalAction, help="group the scans; default: if their files tell how"
    )
    add_settings(parser)


def main(arguments: argparse.Namespace) -> int:
    settings = settings_from(arguments)
    if arguments.output is not None and len(arguments.inputs) != 1:
        raise UsageError("--output goes with one folder, table or scan to review")
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        if arguments.screenshot is None:
            raise BrainPrepError("there is no display; use --screenshot, or `brainprep run`")
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    try:
        from BrainPrepLib.viewer.window import show
    except ImportError as error:
        raise BrainPrepError(
            f"the viewer cannot start ({error}); install BrainPrep with the extra [viewer], and Qt's system libraries"
        ) from error
    show(arguments.inputs, settings, output=arguments.output, screenshot=arguments.screenshot, visits=arguments.visits)
    return 0
