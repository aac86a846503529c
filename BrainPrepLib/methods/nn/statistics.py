"""Statistics of tensors."""

from torch import Tensor


def percentile(values: Tensor, percent: float) -> float:
    """The value of the nearest rank among all of `values`. Torch's own `quantile` sorts them, which is far slower."""
    return float(values.flatten().kthvalue(1 + round(percent / 100 * (values.numel() - 1))).values)


def count(mask: Tensor) -> int:
    return int(mask.count_nonzero())
