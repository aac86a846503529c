"""Running the edge network on a scan."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.intensity import Levelled
from BrainPrepLib.imaging.volume import Grid, Patch, Volume, bounding_box
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.nn.conditioning import shrink
from BrainPrepLib.methods.nn.resampling import enlarge_on_device, upsample
from BrainPrepLib.methods.nn.tensors import on_device, to_array, to_fortran_array, to_tensor
from BrainPrepLib.methods.npp.mask import edge
from BrainPrepLib.methods.npp.mask.surface_offset import SurfaceOffset

_AROUND_MM = 3.0  # around the coarse mask, which is seldom too narrow
BORDER_MM = 0.25
"""The network's surface still cuts a little tissue, so the mask is this much wider."""
_BORDER_BY_VOXEL_MM = {1.0: 0.25, 2.0: 1.0, 3.0: 1.3}  # what weights that are not told the voxel size were made for
_USUALLY_WIDER_MM = (-0.5, 1.6)  # the coarse mask, than the edge: least on diffusion and BOLD, and most on T1
_DISPUTE_MM = 2.0
_BRIGHTEST = 6.0  # times the head's bright end


def _border_mm(network: edge.EdgeNetwork, scan: Grid) -> float:
    if network.voxels is not None:
        return BORDER_MM
    return float(np.interp(scan.spacing.mean(), list(_BORDER_BY_VOXEL_MM), list(_BORDER_BY_VOXEL_MM.values())))


@dataclass(frozen=True)
class Surface:
    """The depths are in millimetres, on one grid of 2 mm cells along the scan's own axes."""

    depth: Volume
    rough_depth: Array
    border_mm: float = BORDER_MM

    def mask(self, scan: Grid) -> Patch:
        depth = masks.clean(self.depth.with_data(self.depth.data + self.border_mm)).logits
        box = scan.box_around(depth.grid.cropped(bounding_box(depth.data > 0)))
        return Patch(scan, box, to_fortran_array(enlarge_on_device(depth, scan.cropped(box)) > 0, np.uint8))

    def disputed(self) -> Volume:
        """Where the coarse network and the edge network disagree by more than a smooth outline explains: 0 to 1."""
        depth, rough = self.depth.data, self.rough_depth
        between = (np.minimum(depth, rough) < 1) & (np.maximum(depth, rough) > -1)
        wider = rough - depth
        usual = float(np.clip(np.median(wider[between]), *_USUALLY_WIDER_MM)) if between.any() else 0.0
        return self.depth.with_data(between * (np.abs(wider - usual) - _DISPUTE_MM).clip(0, 1))


@dataclass(frozen=True, eq=False)
class EdgeInputs:
    """As `EdgeNetwork.forward` takes them, once `turn` has stood `grid` upright."""

    grid: Grid
    turn: "Turn"
    seen: Tensor
    rough: Tensor
    places: Tensor
    voxel_mm: Tensor


def find_surface(
    network: edge.EdgeNetwork, surface_offset: SurfaceOffset | None, given: EdgeInputs, scan: Grid
) -> Surface:
    answers = network(given.seen, given.rough, given.places, given.voxel_mm)[0], given.rough
    # The offset is added to both networks' surfaces, so that it is not taken for a dispute between them.
    wanted = 0 if surface_offset is None else surface_offset(given.places)
    depth, rough = (given.turn.undo(each + wanted) for each in answers)
    return Surface(Volume(depth, given.grid.coarsened(2).voxel_to_world), rough, _border_mm(network, scan))


@dataclass(frozen=True, eq=False)
class FineImage:
    """A scan at 1 mm around its brain, as the networks of that resolution take it once `turn` has stood it upright."""

    grid: Grid
    turn: "Turn"
    values: Tensor
    places: Tensor
    voxel_mm: Tensor


def fine_image(
    scan: Volume, logits: Volume, around_mm: float, world_to_template: Array, device: torch.device
) -> FineImage:
    """`logits` are the coarse mask's, and must be positive somewhere."""
    grid = _grid_around(logits, scan.grid, around_mm)
    # Around the centres of its voxels, so that a scan of 1 mm is cut to just this grid.
    ends = transform_points(scan.grid.world_to_voxel @ grid.voxel_to_world, [[0, 0, 0], np.array(grid.shape) - 1])
    low, high = np.clip([np.floor(ends[0] + 0.01), np.ceil(ends[1] - 0.01)], 0, np.array(scan.grid.shape) - 1)
    part = scan.cropped(tuple(slice(int(a), int(b) + 1) for a, b in zip(low, high, strict=True)))
    image, turn = enlarge_on_device(shrink(part, 1.0), grid), Turn.upright(world_to_template @ grid.voxel_to_world)
    places = torch.cat([turn.apply(each, device) for each in edge.places_of(grid, world_to_template)], dim=1)
    voxel_mm = to_tensor(scan.grid.spacing[list(turn.order)], device)[None]
    return FineImage(grid, turn, turn.apply(image, device), places, voxel_mm)


def edge_inputs(
    scan: Volume, levelled: Levelled, logits: Volume, world_to_template: Array, device: torch.device
) -> EdgeInputs:
    fine = fine_image(scan, logits, _AROUND_MM, world_to_template, device)
    # Shifted, so that what lies beyond the coarse mask's frame counts as outside.
    rough = edge.rough_depth(masks.covered_share(logits), logits.grid.spacing) + edge.REACH_MM
    rough = upsample(logits.with_data(rough), fine.grid.coarsened(2), 3.0).data - edge.REACH_MM
    seen = fine.values.sub_(levelled.offset).div_(levelled.scale).clamp_(0, _BRIGHTEST)
    return EdgeInputs(fine.grid, fine.turn, seen, fine.turn.apply(rough, device), fine.places, fine.voxel_mm)


def _grid_around(logits: Volume, scan: Grid, around_mm: float) -> Grid:
    """Voxels of 1 mm along the scan's axes. For a scan of 1 mm they are its own, and nothing is interpolated.

    The network's blocks are counted from the scan's left, back and lower corner. Its answer shifts a little with where
    they fall, so that must depend neither on the order of the voxels nor on the coarse mask's last digits.
    """
    steps = 1 / scan.spacing
    backwards = (scan.voxel_to_world[np.argsort(scan.upright_axes), range(3)] < 0) * 1
    steps = np.where(np.abs(steps - 1) < 1e-3, 1, steps)
    lattice = scan.voxel_to_world @ affine(steps, backwards * (np.array(scan.shape) - 1 + steps))
    inside = (on_device(logits.data) > 0).nonzero()
    some = to_array(inside[:: 7 if len(inside) > 1e4 else 1])
    points = transform_points(np.linalg.inv(lattice) @ logits.voxel_to_world, some).T.copy()
    reach = around_mm + logits.grid.spacing.mean()
    low = np.floor((points.min(axis=1) - reach + 0.5) / edge.BLOCK).astype(int) * edge.BLOCK
    high = np.ceil((points.max(axis=1) + reach + 0.5) / edge.BLOCK).astype(int) * edge.BLOCK
    return Grid(tuple((high - low).tolist()), lattice @ affine(offset=low))


@dataclass(frozen=True)
class Turn:
    """The swaps and flips after which an array's axes run most nearly right, anterior and superior."""

    order: tuple[int, ...]
    flipped: tuple[int, ...]

    @classmethod
    def upright(cls, voxel_to_template: Array) -> "Turn":
        order = max(itertools.permutations(range(3)), key=lambda axes: np.abs(voxel_to_template[range(3), axes]).sum())
        return cls(order, tuple(np.flatnonzero(voxel_to_template[range(3), order] < 0).tolist()))

    def apply(self, data: Array | Tensor, device: torch.device) -> Tensor:
        """A new tensor, (1, 1, i, j, k)."""
        values = data.to(device) if isinstance(data, Tensor) else on_device(data, device)
        return values.float().permute(self.order).flip(self.flipped).contiguous()[None, None]

    def undo(self, volume: Tensor) -> Array:
        return to_array(volume[0, 0].flip(self.flipped)).transpose(np.argsort(self.order))
