"""Defacing as an analysis of a finished result."""

from dataclasses import replace

import numpy as np

from BrainPrepLib.analyses.defacing.region import Face, find_face
from BrainPrepLib.analyses.defacing.removal import deface
from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.compose import Finding
from BrainPrepLib.methods.core.outputs import DEFACED
from BrainPrepLib.methods.core.result import Derived, Result

_NO_BRAIN = Flag(Code.FACE_LEFT, "Without a brain the face cannot be found, so there is no defaced scan.")


def derive(result: Result, finding: Finding) -> Derived:
    """It does not depend on λ, so it is made again only for another mask."""
    masks = finding.mask, finding.plain_mask or finding.mask
    last = finding.derived.get(DEFACED.role)
    if last is None or not all(now is then or now.same_as(then) for now, then in zip(masks, last[0], strict=True)):
        last = finding.derived[DEFACED.role] = masks, _defaced(finding)
    return last[1]


def _defaced(finding: Finding) -> Derived:
    if (face := _face_of(finding)) is None:
        return Derived(flags=[_NO_BRAIN])
    done = deface(_in_its_own_type(finding.scan), face)
    return Derived(
        {DEFACED.role: Patch.filling(done.volume)},
        {"skin_left_percent": done.skin_left_percent},
        flags=[Flag(Code.FACE_LEFT, done.problem)] if done.problem else [],
        frames={} if done.frames is None else {DEFACED.role: done.frames},
    )


def _face_of(finding: Finding) -> Face | None:
    """The margin goes around the brain alone. A wider mask, and any tissue map, need only the clearance."""
    assert finding.registration is not None and finding.registration.world_to_mni is not None
    to_mni, lesion, visit = finding.registration.world_to_mni, finding.scan.lesion, finding.visit
    brain = finding.plain_mask or finding.mask
    if visit is not None and visit.anchor_mask is not None and (to_anchor := visit.link.to_anchor) is not None:
        face = find_face(visit.anchor_mask, to_mni @ np.linalg.inv(to_anchor)).in_series(to_anchor, brain, lesion)
    elif brain.data.any():
        face = find_face(brain, to_mni, lesion)
    else:
        return None
    return face.keeping(None if brain is finding.mask else finding.mask).keeping(finding.tissues)


def _in_its_own_type(scan: Scan) -> Scan:
    """Whole numbers get their file's type back, unless reading has changed them, as filling a missing slice does."""
    if scan.file_type is None or scan.file_type.kind not in "iu":
        return scan
    data = scan.volume.data if scan.frames is None else scan.frames
    if not np.array_equal(whole := data.astype(scan.file_type), data):
        return scan
    return replace(scan, volume=scan.volume.with_data(whole)) if scan.frames is None else replace(scan, frames=whole)
