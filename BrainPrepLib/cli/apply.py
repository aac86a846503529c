"""`brainprep apply`."""

import argparse
import sys
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import UsageError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.methods.core.outputs import Space
from BrainPrepLib.study import spaces
from BrainPrepLib.study.apply import overwriting
from BrainPrepLib.study.apply.moving_image import MovingImage
from BrainPrepLib.study.apply.transform import INTERPOLATIONS, transformed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE_FOLDER", help="the folder of one result")
    parser.add_argument("image", type=Path, metavar="IMAGE", help="an image, a label map or a series")
    way, names = parser.add_mutually_exclusive_group(required=True), list(map(str, spaces.SPACES))
    way.add_argument("--to", choices=names, help="take it from the case's scan to this space")
    way.add_argument("--from", dest="source", choices=names, help="take it from this space to the case's scan")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=".nii.gz or .nii")
    parser.add_argument(
        "--interpolation",
        choices=INTERPOLATIONS,
        default="auto",
        help="labels is nearest, but keeps regions that are too thin for the new grid; auto chooses labels or linear",
    )


def main(arguments: argparse.Namespace) -> int:
    path, case, back = arguments.output, arguments.case, arguments.to is None
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise UsageError(f"{path}: the output is NIfTI; give a name that ends in .nii.gz or .nii")
    if reason := overwriting.reason_to_keep(path, case, arguments.image):
        raise UsageError(f"{path} {reason}, and would be overwritten; choose another name")
    space = spaces.space_named(arguments.to or arguments.source)
    resampler = spaces.resampler_of(case, space, back=back)
    if caution := spaces.replaced_scan_warning(case):
        print(f"warning: {caution}", file=sys.stderr)
    moving = MovingImage.read(arguments.image)
    moved = transformed(
        moving, resampler, space if back else Space.SCAN, spaces.grids_of(case), arguments.interpolation
    )
    for kind, sentences in (("note", moved.notes), ("warning", moved.warnings)):
        for sentence in sentences:
            print(f"{kind}: {sentence}", file=sys.stderr)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        header = {**resampler.geometry, "descrip": overwriting.WRITTEN_BY_APPLY}
        write_nifti(temporary, moved.image, header, moving.frame_seconds)
    print(path)
    return 0
