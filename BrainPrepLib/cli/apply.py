"""`brainprep apply`."""

import argparse
import sys
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.cli.arguments import UsageError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.study import spaces
from BrainPrepLib.study.storage.records import read_record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE_FOLDER", help="the folder of one result")
    parser.add_argument("image", type=Path, metavar="IMAGE", help="an image, a label map or a series")
    way, names = parser.add_mutually_exclusive_group(required=True), list(map(str, spaces.SPACES))
    way.add_argument("--to", choices=names, help="take it from the case's scan to this space")
    way.add_argument("--from", dest="source", choices=names, help="take it from this space to the case's scan")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=".nii.gz or .nii")
    parser.add_argument(
        "--interpolation", choices=spaces.INTERPOLATIONS, default="auto", help="auto takes nearest for labels"
    )


def main(arguments: argparse.Namespace) -> int:
    path = arguments.output
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise UsageError(f"{path}: the output is NIfTI; give a name that ends in .nii.gz or .nii")
    record = read_record(path.parent)
    if path.resolve() == arguments.image.resolve() or (record is not None and path.name in record.files):
        raise UsageError(f"{path} is the input, or part of a result, and would be overwritten; choose another name")
    resampler = spaces.resampler_of(arguments.case, arguments.to or arguments.source, back=arguments.to is None)
    if caution := spaces.replaced_scan_warning(arguments.case):
        print(f"warning: {caution}", file=sys.stderr)
    image, seconds = spaces.read_any(arguments.image)
    moved = spaces.carried(image, resampler, arguments.interpolation)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        write_nifti(temporary, moved, resampler.geometry, seconds)
    print(path)
    return 0
