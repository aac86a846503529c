"""Every output, described once. The store, the scene, BIDS, `apply` and the Python interface read this table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from BrainPrepLib.imaging.labels import Tissue


class Space(StrEnum):
    SCAN = "scan"
    ANCHOR = "anchor"
    """The grid of the series that the others of its visit are aligned with."""
    RIGID = "rigid"
    """Upright on the template's grid, at true size."""
    TEMPLATE = "template"


NEAREST, LINEAR = 0, 1
VOLUME, LABEL_MAP = "vtkMRMLScalarVolumeNode", "vtkMRMLLabelMapVolumeNode"
SEGMENTATION, TRANSFORM = "vtkMRMLSegmentationNode", "vtkMRMLLinearTransformNode"
GRID_TRANSFORM = "vtkMRMLGridTransformNode"


@dataclass(frozen=True)
class Legend:
    labels: Mapping[int, tuple[str, tuple[int, int, int]]]
    """Each value's name and colour."""
    opacity: float = 0.43
    """So that the scan shows through."""


@dataclass(frozen=True)
class Output:
    role: str
    file: str
    space: Space
    """That of an image's grid; or the one that a transform leads to."""
    order: int | None
    """Of an image's interpolation. None for a transform."""
    node: str = ""
    """Its class in the scene, if it is put there."""
    bids: tuple[str, str] | None = None
    """Its `desc` and its suffix. An empty suffix is the scan's own."""
    resampled_from: str = ""
    """The role of the image that is taken to `space` to make it, as it is written."""
    legend: Legend | None = field(default=None, compare=False)
    """For a label map whose values, from 1 up, always mean the same."""

    @property
    def is_mask(self) -> bool:
        return self.role.endswith(("mask", "lesion"))


_TISSUE_LEGEND = Legend(
    {
        Tissue.CSF: ("CSF", (86, 180, 233)),
        Tissue.GREY: ("Grey matter", (0, 158, 115)),
        Tissue.WHITE: ("White matter", (240, 228, 66)),
        Tissue.VENTRICLES: ("Ventricles", (0, 90, 200)),
        Tissue.LESION: ("Drawn lesion", (204, 121, 167)),
    }
)
MASK = Output("mask", "mask.nii.gz", Space.SCAN, NEAREST, SEGMENTATION, ("brain", "mask"))
BRAIN = Output("brain", "brain.nii.gz", Space.SCAN, LINEAR, VOLUME, ("preproc", ""))
FIELD = Output("field", "field.nii.gz", Space.SCAN, LINEAR, VOLUME, ("multiplier", "biasfield"))
LESION = Output("lesion", "lesion.nii.gz", Space.SCAN, NEAREST, LABEL_MAP, ("lesion", "mask"))
REGISTERED = Output("registered", "registered.nii.gz", Space.TEMPLATE, LINEAR, VOLUME, ("preproc", ""))
TO_TEMPLATE = Output("to template", "to_template.tfm", Space.TEMPLATE, None, TRANSFORM, ("", "xfm"))
ALIGNED = Output("aligned", "aligned.nii.gz", Space.ANCHOR, LINEAR, bids=("preproc", ""), resampled_from="brain")
ANCHOR_MASK = Output("anchor mask", "anchor_mask.nii.gz", Space.SCAN, NEAREST)
DRAWN_LESION = Output("drawn lesion", "drawn_lesion.nii.gz", Space.SCAN, NEAREST)
NETWORK_MASK = Output("network mask", "network_mask.nii.gz", Space.SCAN, NEAREST)
WARP = Output("warp", "warp.nii.gz", Space.TEMPLATE, None, GRID_TRANSFORM, ("warp", "xfm"))
INVERSE_WARP = Output("inverse warp", "inverse_warp.nii.gz", Space.TEMPLATE, None, GRID_TRANSFORM, ("inverse", "xfm"))
JACOBIAN = Output("jacobian", "jacobian.nii.gz", Space.TEMPLATE, LINEAR, VOLUME)
ATLAS = Output("atlas", "atlas.nii.gz", Space.SCAN, NEAREST, bids=("carried", "dseg"))
TISSUES = Output(
    "tissues", "tissues.nii.gz", Space.SCAN, NEAREST, LABEL_MAP, ("tissues", "dseg"), legend=_TISSUE_LEGEND
)
DEFACED = Output("defaced", "defaced.nii.gz", Space.SCAN, NEAREST)

OUTPUTS = (
    MASK,
    BRAIN,
    FIELD,
    Output("phase", "phase.nii.gz", Space.SCAN, NEAREST, VOLUME),
    LESION,
    REGISTERED,
    Output(
        "registered mask",
        "registered_mask.nii.gz",
        Space.TEMPLATE,
        LINEAR,
        bids=("brain", "mask"),
        resampled_from="mask",
    ),
    Output(
        "registered lesion",
        "registered_lesion.nii.gz",
        Space.TEMPLATE,
        NEAREST,
        bids=("lesion", "mask"),
        resampled_from="lesion",
    ),
    TO_TEMPLATE,
    Output("to template for FSL", "to_template.mat", Space.TEMPLATE, None),
    Output("to template for FreeSurfer", "to_template.lta", Space.TEMPLATE, None),
    ALIGNED,
    Output("to anchor", "to_anchor.tfm", Space.ANCHOR, None, bids=("", "xfm")),
    Output("rigid", "rigid.nii.gz", Space.RIGID, LINEAR, bids=("preproc", ""), resampled_from="brain"),
    ANCHOR_MASK,
    DRAWN_LESION,
    NETWORK_MASK,
    WARP,
    INVERSE_WARP,
    JACOBIAN,
    ATLAS,
    TISSUES,
    DEFACED,
)

CHANGE = Output("change", "change.nii.gz", Space.SCAN, LINEAR, VOLUME)
FINDINGS = Output("findings", "findings.nii.gz", Space.SCAN, NEAREST, LABEL_MAP)
MATCHED_EARLIER = Output("matched earlier", "matched_earlier.nii.gz", Space.SCAN, LINEAR, VOLUME)
MATCHED_LATER = Output("matched later", "matched_later.nii.gz", Space.SCAN, LINEAR, VOLUME)
OF_A_COMPARISON = (CHANGE, FINDINGS, MATCHED_EARLIER, MATCHED_LATER)
"""They lie in a result's folder, but depend on an earlier result too, and are no part of either's identity."""

BY_ROLE = {output.role: output for output in (*OUTPUTS, *OF_A_COMPARISON)}
IMAGES = tuple(output for output in OUTPUTS if output.order is not None and not output.resampled_from)
"""Those that a `Result` holds."""
PICTURE = "qa.png"
