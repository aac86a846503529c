"""Fitting a smooth function to a volume: a sum of slow cosines, by weighted least squares."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from BrainPrepLib.methods.nn.layers import along_axes
from BrainPrepLib.methods.nn.tensors import to_tensor

_ORDERS = 8
# The cosines span this many times the box. They are level at their ends, and a bias is not level at the brain's.
_SPAN = 1.2
_LENGTHS = (1.0, 1.2, 1.0)  # of the box's sides, over the shortest
_TERMS = {
    orders: frequency
    for orders in itertools.product(range(_ORDERS), repeat=3)
    if (frequency := math.hypot(*(n / length for n, length in zip(orders, _LENGTHS, strict=True)))) <= _ORDERS
}
_PAIRS = [(high, low) for high in range(_ORDERS) for low in range(high + 1)]
_PAIR_NUMBERS = np.array([[_PAIRS.index((max(a, b), min(a, b))) for a in range(_ORDERS)] for b in range(_ORDERS)])
_PLACES_OF_PRODUCTS = np.ravel_multi_index(
    [_PAIR_NUMBERS[np.ix_(orders, orders)].ravel() for orders in zip(*_TERMS, strict=True)], (len(_PAIRS),) * 3
)
"""For each two terms, where `Cosines._sums` has their product."""

Equations = tuple[Tensor, Tensor]
"""The normal equations of a fit: a (terms, terms) matrix, and its right-hand side."""


def _cosines(size: int, device: torch.device) -> Tensor:
    """(orders, size): at the centres of the voxels along one axis."""
    places = ((np.arange(size) + 0.5) / size - 0.5) / _SPAN + 0.5
    return to_tensor(np.cos(np.pi * np.arange(_ORDERS)[:, None] * places), device)


class Cosines:
    """Products of one cosine along each axis of a box; the first term is the constant.

    Volumes are (1, 1, i, j, k). They may have any number of voxels, and always span the whole box.
    """

    def __init__(self, device: torch.device) -> None:
        self._orders = torch.tensor(list(_TERMS), device=device).T
        self._pairs = to_tensor(_PLACES_OF_PRODUCTS, device).long()
        self._factors = torch.tensor(_PAIRS, device=device).T
        self.frequencies = torch.tensor(list(_TERMS.values()), device=device)
        """Of each term, in half waves across the shortest span."""
        self.is_odd_across = self._orders[0] % 2 == 1
        """Whether each term changes its sign when the first axis is mirrored."""
        self._axis = functools.cache(functools.partial(_cosines, device=device))

    def _axes(self, shape: Sequence[int]) -> list[Tensor]:
        return [self._axis(size) for size in shape]

    def _sums(self, values: Tensor, weights: Tensor, axes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Over the voxels: of weight x term x term, which is separable too, and of weight x value x term."""
        first, second = self._factors
        products = along_axes(weights[0, 0], [axis[first] * axis[second] for axis in axes])
        return products, along_axes((weights * values)[0, 0], axes)

    def _equations(self, products: Tensor, right: Tensor) -> Equations:
        return products.flatten().index_select(0, self._pairs).view(len(_TERMS), -1), right[tuple(self._orders)]

    @staticmethod
    def _solve(equations: Equations, spreads: Tensor) -> Tensor:
        matrix, right = equations
        system = spreads[:, None] * matrix * spreads + torch.eye(len(spreads), device=spreads.device)
        return spreads * torch.linalg.solve_ex(system, spreads * right).result  # `solve` would wait for a GPU

    def equations(self, values: Tensor, weights: Tensor) -> Equations:
        return self._equations(*self._sums(values, weights, self._axes(values.shape[2:])))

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
            self._sums(steps[n], weights[n], [*axes[:n], axis[:, reach:] - axis[:, :-reach], *axes[n + 1 :]])
            for n, axis in enumerate(axes)
        ]
        matrix, right = self._equations(*(x + y + z for x, y, z in zip(*parts, strict=True)))
        return self._solve((matrix, right) if other is None else (matrix + other[0], right + other[1]), spreads)

    def volume(self, coefficients: Tensor, shape: Sequence[int]) -> Tensor:
        cube = coefficients.new_zeros((_ORDERS,) * 3).index_put(tuple(self._orders), coefficients)
        return along_axes(cube, [axis.T for axis in self._axes(shape)])[None, None]


def ends_of(volume: Tensor, reach: int) -> list[tuple[Tensor, Tensor]]:
    """For each axis, the first and the second voxel of every pair that lies `reach` apart along it."""
    return [tuple(volume.narrow(n, at, volume.shape[n] - reach) for at in (0, reach)) for n in (2, 3, 4)]  # type: ignore[misc]


def steps_of(volume: Tensor, reach: int) -> list[Tensor]:
    return [second - first for first, second in ends_of(volume, reach)]
