"""Adding a warp to any method's affine."""

from dataclasses import replace

import numpy as np
import torch

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.compose import Finding
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.deformable import Moving, deform
from BrainPrepLib.methods.registration.dependencies import OWN_WARP

_RESHAPES = (
    "The warp gives the brain the template's shape, and can shrink or hide disease that is not drawn as a lesion."
)


def is_due(finding: Finding, settings: Settings) -> bool:
    return settings.is_nonlinear and finding.registration is not None and bool(finding.mask.data.any())


def with_warp(finding: Finding, mask: Patch, settings: Settings, device: torch.device) -> Finding:
    """A series that has its anchor's warp keeps that."""
    registration, scan = finding.registration, finding.scan
    assert registration is not None
    if (warp := registration.warp) is None:
        brain, covered = registration.anatomy or (
            mask.with_data(np.maximum(scan.volume.data[mask.box], 0) * mask.data).part(),
            scan.volume.grid,
        )
        move = registration.world_to_template
        lesion = None if scan.lesion is None else scan.lesion.part().moved(move)
        moving = Moving(brain.moved(move), covered.moved(move), lesion, settings.spec.rodent)
        warp = deform(moving, registration.template, device)
        finding = replace(finding, measures=finding.measures | {OWN_WARP: 1.0})
    return replace(finding, registration=replace(registration, warp=warp), notes=(*finding.notes, _RESHAPES))
