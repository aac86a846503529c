"""Passes of NPP's encoder over a head, each from a better pose than the last."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.imaging.geometry import (
    Array,
    affine,
    fit_affine,
    nearest_similarity,
    principal_scales,
    transform_points,
    turn_degrees,
)
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.nn.conditioning import head_centre, shrink
from BrainPrepLib.methods.nn.resampling import warp
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.backbone import Encoding
from BrainPrepLib.methods.npp.layers import cell_centres
from BrainPrepLib.methods.npp.network import Network

Precision = Callable[[torch.device], AbstractContextManager[object]]
_MAX_WIDE_PASSES = 4
_MAX_CLOSE_PASSES = 3
_UPSIDE_DOWN = np.diag([-1.0, 1.0, -1.0])
_DOUBTFUL = 0.115  # good masks have a `_doubt` of 0.08 to 0.11, and some on diffusion a little more


@dataclass(frozen=True)
class EncoderPass:
    """One pass of the encoder."""

    frame: Grid
    image: Tensor
    scale: float
    """What the scan's values were divided by to make `image`."""
    features: list[Tensor]
    world_to_mni: Array

    @property
    def mni_to_world(self) -> Array:
        return np.linalg.inv(self.world_to_mni)


class BrainFinder:
    def __init__(self, network: Network, device: torch.device, precision: Precision) -> None:
        self._network, self._device, self._precision = network, device, precision

    def segment(self, encoder_pass: EncoderPass) -> Encoding:
        with self._precision(self._device):
            return self._network.segment(encoder_pass.image, encoder_pass.features)

    def find_brain(self, small: Volume) -> tuple[EncoderPass, Encoding]:
        """The network finds a head in most poses, but not upside down, which a wrong header can make it."""
        encoder_pass = self._find_head(small, np.eye(3))
        encoding = self.segment(encoder_pass)
        if (doubt := _doubt(encoding)) > _DOUBTFUL:
            turned = self._find_head(small, _UPSIDE_DOWN)
            # Only a clearly surer mask is taken: a scan that is merely hard is doubtful either way up.
            if _doubt(other := self.segment(turned)) < 0.85 * doubt:
                return turned, other
        return encoder_pass, encoding

    def _find_head(self, small: Volume, start: Array) -> EncoderPass:
        """Look from afar until the head is roughly upright, then closely until it is centred."""
        config = self._network.config
        coarse = shrink(small, frames.WIDE_SPACING) if config.compact else small
        frame = frames.wide_frame(config, head_centre(coarse), start)
        for _ in range(_MAX_WIDE_PASSES):
            upright = frames.upright_frame(config, self._encoder_pass(coarse, frame).mni_to_world)
            previous, frame = frame, frames.wide_frame(config, upright.centre, _rotation(upright))
            if _agree(previous, frame, degrees=25, mm=25):
                break
        for _ in range(_MAX_CLOSE_PASSES):
            encoder_pass = self._encoder_pass(small, upright)
            upright = frames.upright_frame(config, encoder_pass.mni_to_world)
            if _agree(encoder_pass.frame, upright, degrees=3, mm=2):
                break
        return encoder_pass

    def _encoder_pass(self, volume: Volume, frame: Grid) -> EncoderPass:
        data, scale = frames.condition(warp(volume, frame).data)
        encoder_pass = self.encode(
            Volume(data, frame.voxel_to_world), scale, frames.template_frame(self._network.config)
        )
        return replace(encoder_pass, world_to_mni=_plausible(encoder_pass.world_to_mni, frame.centre))

    def encode(self, volume: Volume, scale: float, template_frame: Grid) -> EncoderPass:
        image = to_tensor(volume.data, self._device)[None, None]
        with self._precision(self._device):
            features = self._network.encode(image)
        positions, logits = self._network.locate(features)
        weights = to_array(torch.sigmoid(logits[0])) ** 2 + 1e-4
        votes = fit_affine(to_array(cell_centres(features[-1].shape[2:])), to_array(positions[0]), weights)
        world_to_mni = template_frame.unit_to_world @ votes @ np.linalg.inv(volume.grid.unit_to_world)
        return EncoderPass(volume.grid, image, scale, features, world_to_mni)


def _doubt(encoding: Encoding) -> float:
    """The voxels whose probability of being brain is between 0.2 and 0.8, over those of the brain."""
    if encoding.tissue_logits is None:
        return 0.0
    logits = encoding.tissue_logits[0, 0, ::2, ::2, ::2]
    return float((logits.abs() < math.log(4)).sum() / ((logits > 0).sum() + 1))


def _rotation(frame: Grid) -> Array:
    return np.asarray(frame.voxel_to_world[:3, :3] / frame.spacing)


def _agree(a: Grid, b: Grid, *, degrees: float, mm: float) -> bool:
    turned = turn_degrees(_rotation(a).T @ _rotation(b)) > degrees
    resized = abs(math.log(a.spacing[0] / b.spacing[0])) > 0.03
    return not (turned or resized or np.linalg.norm(a.centre - b.centre) > mm)


def _plausible(world_to_template: Array, centre: Array) -> Array:
    """The affine itself; or, if the votes made no sense, its rotation and its shift at `centre`, at a head's scale."""
    scales = principal_scales(world_to_template)
    if np.linalg.det(world_to_template) > 0 and scales[0] < 1.6 * scales[-1] and 0.6 < scales.mean() < 2:
        return world_to_template
    linear = 1.1 * nearest_similarity(world_to_template, centre)[:3, :3] / max(scales.mean(), 1e-9)
    return affine(linear, transform_points(world_to_template, centre) - linear @ centre)
