"""Finding a focal dip or bump in a multiplier field, which no scanner's bias has."""

import itertools

import numpy as np
import torch

from BrainPrepLib.imaging.geometry import transform_points
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.nn.conditioning import shrink
from BrainPrepLib.methods.nn.layers import blur
from BrainPrepLib.methods.nn.tensors import current_device, to_array, to_tensor
from BrainPrepLib.quality.faded_lesions import Spot

_SPACING_MM = 6.0
_SPOT_MM = 5.0  # the Gaussian over which a change is averaged: a spot about 15 mm across
_DEGREE = 5  # of the polynomial that stands for all that a scanner's bias might be
_POWERS = np.array([each for each in itertools.product(range(_DEGREE + 1), repeat=3) if sum(each) <= _DEGREE])
_OUTLIER = 0.03


def coarse_field(field: Volume, mask: Patch) -> Volume:
    """A field on any grid, averaged to about 6 mm, and zero outside the mask."""
    coarse = shrink(field, _SPACING_MM)
    inside = resample(mask.part(), coarse.grid, order=0).data > 0
    return coarse.with_data(np.where(inside, coarse.data.clip(0), 0))


def strongest_spot(field: Volume) -> Spot:
    """Where a `coarse_field` departs most from a smooth one."""
    device = current_device()
    gain = to_tensor(field.data, device)
    inside = gain > 0
    places = inside.nonzero().T
    if places.shape[1] < 500:  # a few cubic centimetres, in which anything is smooth
        return Spot(0.0, field.grid.centre)
    logs, terms = gain[tuple(places)].log(), _polynomials(places)
    logs -= logs.mean()
    ridge, root_weights = 1e-3 * torch.eye(len(terms), device=device), torch.ones_like(logs)
    for _ in range(4):  # robustly, or the polynomial would bend into the very spot that is sought
        weighted = terms * root_weights
        solution = torch.linalg.solve_ex(weighted @ weighted.T + ridge, weighted @ (root_weights * logs)).result
        residual = logs - solution @ terms
        root_weights = 1 / (1 + (residual / _OUTLIER) ** 2)
    departure = torch.zeros_like(gain).index_put_(tuple(places), residual)
    total, share = blur(torch.stack([departure, inside.float()]), (_SPOT_MM / field.grid.spacing).tolist())
    # At the brain's edge there is less to average, and a spot must be stronger to count.
    local = to_array(total / share.clamp(min=0.8) * inside)
    worst = np.unravel_index(np.abs(local).argmax(), local.shape)
    return Spot(100 * float(np.expm1(local[worst])), transform_points(field.voxel_to_world, worst))


def _polynomials(places: torch.Tensor) -> torch.Tensor:
    """Products of Legendre's polynomials at voxels (3, n): (terms, n)."""
    offsets = places - places.float().mean(dim=1, keepdim=True)
    unit = offsets / (2 * offsets.std(dim=1, correction=0, keepdim=True) + 1)
    orders = [torch.ones_like(unit), unit]
    for n in range(1, _DEGREE):
        orders.append(((2 * n + 1) * unit * orders[n] - n * orders[n - 1]) / (n + 1))
    powers = to_tensor(_POWERS.T, places.device).long()
    x, y, z = (axis.index_select(0, each) for axis, each in zip(torch.stack(orders, dim=1), powers, strict=True))
    return x.mul_(y).mul_(z)
