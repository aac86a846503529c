"""The sizes of an NPP network, as its weights file records them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NPPConfig:
    """Released weights files leave out some keys, so the defaults here must never change."""

    shape: tuple[int, ...] = (80, 96, 80)
    spacing: float = 2.25
    """The frame that the network sees, in template millimetres."""
    widths: tuple[int, ...] = (32, 48, 96, 128)
    field_widths: tuple[int, ...] = (16, 16, 32)
    transformer_blocks: int = 3
    heads: int = 4
    hyper_widths: tuple[int, ...] = (64, 128)
    compact: bool = True
    """Use the design that trains on two cores; the model card lists how it differs from the paper."""
    level_sigmas: tuple[float, ...] = (2.0, 4.0, 8.0)
    """Scales, in field voxels, at which a `LevelsNetwork` measures white matter's brightness."""
    authors: bool = False
    """The weights are the paper's authors', which need their own input and lead to MNI305."""
    fitted_field: bool = False
    """A compact network has a `FittedField`, which keeps lesions, and not the field of `LevelsNetwork`."""
    edge_widths: tuple[int, ...] = ()
    """Of the `EdgeNetwork`, which `--part edge` adds. Without one, the coarse mask is the mask."""
    edge_knows_voxels: bool = False
    """The `EdgeNetwork` is told the scan's voxel size along each axis."""
    finds_masses: bool = False
    """The `FittedField` also says where a large part of the brain has lost its anatomy."""
    has_habit: bool = False
    """The weights were tuned on a review, and have a `SurfaceOffset`."""
    all_tissue_field: bool = False
    """The `FittedField` is an `AllTissueField`, and not a `WhiteMatterField`."""


CONFIGS = {
    "bundled": NPPConfig(
        field_widths=(32, 48, 64, 96), level_sigmas=(), fitted_field=True, finds_masses=True, all_tissue_field=True
    ),
    "paper": NPPConfig(
        shape=(128, 128, 128),
        spacing=2.0,
        widths=(16, 32, 64, 128, 256, 512),
        field_widths=(16, 32, 64, 128, 256),
        heads=8,
        hyper_widths=(512, 2048),
        compact=False,
        level_sigmas=(),
    ),
}
