"""The entry point. Exit status: 0 if all went well, 1 after a failure, 2 for a wrong call."""

import argparse
import io
import sys
from collections.abc import Sequence

from BrainPrepLib import __version__
from BrainPrepLib.cli import apply, export, list_cases, merge, report, run, train, view
from BrainPrepLib.cli.arguments import UsageError
from BrainPrepLib.errors import BrainPrepError, describe

_COMMANDS = {
    "run": (run, "process scans and write the results"),
    "list": (list_cases, "write how scans would be grouped into visits, as a table to correct and run"),
    "view": (view, "open the panel in a window of its own"),
    "report": (report, "write OUT/report.html"),
    "apply": (apply, "carry an image between a case's scan, its anchor and the template"),
    "export": (export, "write a study that stands alone"),
    "merge": (merge, "take a colleague's ratings back from their copy"),
    "train": (train, "train a method's weights"),
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a path's script, or λ
    parser = argparse.ArgumentParser("brainprep", description="Brain MRI pre-processing, for research use only.")
    parser.add_argument("--version", action="version", version=f"brainprep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    parser.set_defaults(own_process=argv is None)
    arguments = parser.parse_args(argv)
    try:
        return int(_COMMANDS[arguments.command][0].main(arguments))
    except (BrainPrepError, OSError) as error:
        print(f"brainprep: {describe(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("brainprep: interrupted; the same command goes on from here", file=sys.stderr)
        return 130
