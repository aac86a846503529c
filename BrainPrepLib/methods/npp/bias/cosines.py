"""Fitting a smooth function to a volume: a sum of slow cosines, by weighted least squares."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from BrainPrepLib.methods.nn.layers import along_axes

_ORDERS = 8
# The cosines span this many times the box. They are level at their ends, and a bias is not level at the brain's.
_SPAN = 1.2
_LENGTHS = (1.0, 1.2, 1.0)  # of the box's sides, over the shortest
_TERMS = {
    orders: frequency
    for orders in itertools.product(range(_ORDERS), repeat=3)
    if (frequency := math.hypot(*(n / length for n, length in zip(orders, _LENGTHS, strict=True)))) <= _ORDERS
}

Equations = tuple[Tensor, Tensor]
"""The normal equations of a fit: a (terms, terms) matrix, and its right-hand side."""


class Cosines:
    """Products of one cosine along each axis of a box; the first term is the constant.

    Volumes are (1, 1, i, j, k). They may have any number of voxels, and always span the whole box.
    """

    def __init__(self, device: torch.device) -> None:
        self._orders = torch.tensor(list(_TERMS), device=device).T
        self._pairs = tuple(orders[:, None] * _ORDERS + orders for orders in self._orders)
        self.frequencies = torch.tensor(list(_TERMS.values()), device=device)
        """Of each term, in half waves across the shortest span."""
        self.is_odd_across = self._orders[0] % 2 == 1
        """Whether each term changes its sign when the first axis is mirrored."""

    def _axes(self, shape: Sequence[int]) -> list[Tensor]:
        """For each axis, (orders, size): the cosines at the voxels' centres."""
        orders = torch.arange(_ORDERS, device=self._orders.device)[:, None]
        places = [((torch.arange(n, device=orders.device) + 0.5) / n - 0.5) / _SPAN + 0.5 for n in shape]
        return [torch.cos(torch.pi * orders * x) for x in places]

    def _equations(self, values: Tensor, weights: Tensor, axes: Sequence[Tensor]) -> Equations:
        # The sum over voxels of weight x term x term is separable too, in pairs of cosines.
        products = along_axes(weights[0, 0], [(axis[:, None] * axis).flatten(0, 1) for axis in axes])
        return products[self._pairs], along_axes((weights * values)[0, 0], axes)[tuple(self._orders)]

    @staticmethod
    def _solve(equations: Equations, spreads: Tensor) -> Tensor:
        matrix, right = equations
        system = spreads[:, None] * matrix * spreads + torch.eye(len(spreads), device=spreads.device)
        return spreads * torch.linalg.solve(system, spreads * right)

    def equations(self, values: Tensor, weights: Tensor) -> Equations:
        return self._equations(values, weights, self._axes(values.shape[2:]))

    def fit(self, values: Tensor, weights: Tensor, spreads: Tensor) -> Tensor:
        """The coefficients c that minimise Σ weights (values - volume(c))² + Σ (c / spreads)².

        `spreads` is how large each coefficient is expected to be; a term whose spread is 0 is left out.
        """
        return self._solve(self.equations(values, weights), spreads)

    def fit_steps(
        self,
        steps: Sequence[Tensor],
        weights: Sequence[Tensor],
        reach: int,
        spreads: Tensor,
        other: Equations | None = None,
    ) -> Tensor:
        """Like `fit`, to the `steps_of` a volume. They say nothing of the constant, which comes out as 0.

        `other` is further evidence.
        """
        axes = self._axes([size + reach * (axis == 0) for axis, size in enumerate(steps[0].shape[2:])])
        parts = [
            self._equations(steps[n], weights[n], [*axes[:n], axis[:, reach:] - axis[:, :-reach], *axes[n + 1 :]])
            for n, axis in enumerate(axes)
        ]
        matrix, right = (torch.stack(each).sum(dim=0) for each in zip(*parts, *filter(None, [other]), strict=True))
        return self._solve((matrix, right), spreads)

    def volume(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        cube = coefficients.new_zeros((_ORDERS,) * 3).index_put(tuple(self._orders), coefficients)
        return along_axes(cube, [axis.T for axis in self._axes(shape)])[None, None]


def ends_of(volume: Tensor, reach: int) -> list[tuple[Tensor, Tensor]]:
    """For each axis, the first and the second voxel of every pair that lies `reach` apart along it."""
    return [tuple(volume.narrow(n, at, volume.shape[n] - reach) for at in (0, reach)) for n in (2, 3, 4)]  # type: ignore[misc]


def steps_of(volume: Tensor, reach: int) -> list[Tensor]:
    return [second - first for first, second in ends_of(volume, reach)]
