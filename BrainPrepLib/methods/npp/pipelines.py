"""From a scan to a coarse brain, a field and a mask: one pipeline for each design of NPP's network."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import Levelled
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core import lesions, masks
from BrainPrepLib.methods.measures.mask import Surroundings
from BrainPrepLib.methods.nn.conditioning import level
from BrainPrepLib.methods.nn.devices import fast_precision, full_precision
from BrainPrepLib.methods.nn.tensors import to_array
from BrainPrepLib.methods.npp import authors
from BrainPrepLib.methods.npp.backbone import Encoding
from BrainPrepLib.methods.npp.bias.corrections import Correction, DecodedCorrection, FittedCorrection
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.levels import LevelsNetwork
from BrainPrepLib.methods.npp.mask.spill import with_spilled_signal
from BrainPrepLib.methods.npp.mask.surface import EdgeInputs, edge_inputs, find_surface
from BrainPrepLib.methods.npp.network import Network
from BrainPrepLib.methods.npp.paper import PaperNetwork
from BrainPrepLib.methods.npp.passes import BrainFinder, EncoderPass

WHITE_MATTER = 110.0
_WORKING_MM = 2.0
_OFFSET = Flag(
    Code.BACKGROUND_OFFSET,
    "The background is far from zero, which a multiplier cannot undo; subtract it and run again.",
)


@dataclass(frozen=True)
class Coarse:
    """What the network finds on its own frame."""

    encoder_pass: EncoderPass
    cleaned: masks.Cleaned
    correction: Correction
    levelled: Levelled | None = None

    def edge_inputs(self, scan: Scan, world_to_mni: Array) -> EdgeInputs:
        assert self.levelled is not None
        return edge_inputs(
            scan.volume, self.levelled, self.cleaned.logits, world_to_mni, self.encoder_pass.image.device
        )

    @property
    def field_flags(self) -> tuple[Flag, ...]:
        offset = self.levelled is not None and abs(self.levelled.offset) > 0.2 * self.levelled.scale
        return (_OFFSET, *self.correction.flags) if offset else self.correction.flags


@dataclass(frozen=True)
class Outline:
    mask: Patch
    signs: dict[str, Volume] = field(default_factory=dict)
    """Where it may be wrong, by the names of the measures that are their volumes."""
    depth: Volume | None = None
    """The edge network's answer, in millimetres from the surface."""


def _find_brain(finder: BrainFinder, scan: Scan) -> tuple[EncoderPass, Encoding, Levelled, Volume]:
    """The last is the scan at 2 mm, in the network's units."""
    levelled = level(scan.volume, _WORKING_MM)
    encoder_pass, encoding = finder.find_brain(levelled.volume)
    small = levelled.volume.with_data(levelled.volume.data / encoder_pass.scale)
    return replace(encoder_pass, scale=encoder_pass.scale * levelled.scale), encoding, levelled, small


class CompactPipeline:
    """The bundled design: a mask head, a fitted field, and an edge network if it has been trained."""

    def __init__(self, network: CompactNetwork, device: torch.device) -> None:
        self._network, self._finder = network, BrainFinder(network, device, fast_precision)

    def coarse(self, scan: Scan) -> Coarse:
        encoder_pass, encoding, levelled, small = _find_brain(self._finder, scan)
        assert encoding.tissue_logits is not None
        cleaned = masks.clean(Volume(to_array(encoding.tissue_logits[0, 0]), encoder_pass.frame.voxel_to_world))
        brain, white = cleaned.logits.with_data(cleaned.logits.data > 0), encoding.tissue_logits[:, 1:]
        spared = lesions.surroundings(scan, encoder_pass.frame)
        return Coarse(
            encoder_pass,
            cleaned,
            FittedCorrection(self._network.field, encoder_pass.image, brain, white, small, spared),
            levelled,
        )

    def outline(self, scan: Scan, coarse: Coarse, world_to_mni: Array) -> Outline:
        logits, edge = coarse.cleaned.logits, self._network.edge
        signs = {"vague_ml": masks.vague(logits)}
        if edge is None or not (logits.data > 0).any():
            return Outline(masks.mask_on(scan.volume.grid, logits), signs)
        surface = find_surface(edge, self._network.habit, coarse.edge_inputs(scan, world_to_mni), scan.volume.grid)
        mask, signs["disputed_ml"] = surface.mask(scan.volume.grid), surface.disputed()
        if mask.data.any():
            around = Surroundings(scan.volume, mask)
            if (wider := with_spilled_signal(mask, scan.volume, around)) is not mask:
                mask, around = wider, Surroundings(scan.volume, wider)
            signs["void_ml"] = around.void()
        return Outline(mask, signs, surface.depth)


class PaperPipeline:
    """The paper's design, whose decoder gives a field that also strips."""

    def __init__(self, network: PaperNetwork | LevelsNetwork, device: torch.device) -> None:
        self._network, self._device, self._finder = network, device, BrainFinder(network, device, fast_precision)

    def coarse(self, scan: Scan) -> Coarse:
        encoder_pass, encoding, levelled, _ = _find_brain(self._finder, scan)
        correction = DecodedCorrection(
            self._network, encoding, encoder_pass.frame, partial(fast_precision, self._device)
        )
        return Coarse(encoder_pass, correction.cleaned, correction, levelled)

    def outline(self, scan: Scan, coarse: Coarse, world_to_mni: Array) -> Outline:
        return Outline(masks.mask_on(scan.volume.grid, coarse.cleaned.logits))


class AuthorsPipeline(PaperPipeline):
    """The authors' weights want their own input, lead to MNI305, and were not trained in reduced precision."""

    def coarse(self, scan: Scan) -> Coarse:
        finder, (image, scale) = BrainFinder(self._network, self._device, full_precision), authors.condition(scan)
        # Their field takes 8-bit values to white matter at 110, where ours takes the image to 1.
        encoder_pass = finder.encode(
            image, scale * WHITE_MATTER / 255, authors.FREESURFER_GRID.moved(authors.MNI305_TO_MNI152)
        )
        precision = partial(full_precision, self._device)
        correction = DecodedCorrection(self._network, finder.segment(encoder_pass), encoder_pass.frame, precision)
        return Coarse(encoder_pass, correction.cleaned, correction)


class LevelsPipeline(PaperPipeline):
    """The compact design of release 0.2: a decoded field, and a mask head."""

    def outline(self, scan: Scan, coarse: Coarse, world_to_mni: Array) -> Outline:
        return replace(
            super().outline(scan, coarse, world_to_mni), signs={"vague_ml": masks.vague(coarse.cleaned.logits)}
        )


def pipeline_for(network: Network, device: torch.device) -> CompactPipeline | PaperPipeline:
    if isinstance(network, CompactNetwork):
        return CompactPipeline(network, device)
    if isinstance(network, LevelsNetwork):
        return LevelsPipeline(network, device)
    return (AuthorsPipeline if network.config.authors else PaperPipeline)(network, device)
