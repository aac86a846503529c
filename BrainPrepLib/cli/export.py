"""`brainprep export`."""

import argparse
from pathlib import Path

from BrainPrepLib.errors import UsageError
from BrainPrepLib.study.exchange.anonymise.export import export_anonymised, free_text
from BrainPrepLib.study.exchange.dicom.export import export_dicom
from BrainPrepLib.study.exchange.export import export_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="OUT", help="the output folder of a run or a review")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER", help="a new folder")
    parser.add_argument("--accepted", action="store_true", help="only the accepted cases")
    parser.add_argument(
        "--with-scans", action="store_true", help="copy the scans too, which show faces unless they are anonymised"
    )
    parser.add_argument(
        "--anonymise",
        type=Path,
        metavar="KEY.csv",
        help="leave out names, dates, paths and faces, and write who is who to this file alone",
    )
    parser.add_argument(
        "--with-comments",
        action="store_true",
        help="with --anonymise: you have checked the comments and the readers' names, and they may go along",
    )
    parser.add_argument(
        "--dicom", action="store_true", help="write the results as DICOM for a PACS, with their patients' identities"
    )


def main(arguments: argparse.Namespace) -> int:
    if arguments.dicom and arguments.anonymise:
        raise UsageError("--dicom writes each patient's identity by design, so it cannot go with --anonymise")
    if arguments.dicom and arguments.with_scans:
        raise UsageError("--dicom writes results for the PACS that has the scans already; leave out --with-scans")
    if arguments.with_comments and not arguments.anonymise:
        raise UsageError("--with-comments goes with --anonymise; a plain copy holds the comments anyway")
    out, target, accepted, with_scans = arguments.study, arguments.output, arguments.accepted, arguments.with_scans
    if arguments.dicom:
        print(export_dicom(out, target, accepted=accepted).summary)
    elif key := arguments.anonymise:
        confirmed = _show_free_text(arguments)
        print(export_anonymised(out, target, key, accepted=accepted, with_scans=with_scans, confirmed=confirmed))
    else:
        print(export_study(out, target, accepted=accepted, with_scans=with_scans))
    return 0


def _show_free_text(arguments: argparse.Namespace) -> set[str]:
    """Gives what may go into the copy."""
    found = free_text(arguments.study, accepted=arguments.accepted)
    if found.readers:
        print(f"Readers: {', '.join(map(repr, found.readers))}")
    for case, reader, text in found.comments:
        print(f"Comment on {case} by {reader!r}: {text!r}")
    if arguments.with_comments:
        return found.texts
    if found.texts:
        print("These stay behind. If none of them identifies anybody, export again with --with-comments.")
    return set()
