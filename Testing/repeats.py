"""Many tests start from the same scan. The slow steps that depend on their arguments alone need not be repeated."""

import dataclasses
import functools
import hashlib
import pkgutil
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch

from BrainPrepLib.methods.nn.tensors import to_array

_LATEST = 4  # results that are kept whether or not they were ever wanted again
# Each step, as its caller finds it, and how many of its results to keep. The first two hold some 40 MB each.
_STEPS = {
    ("BrainPrepLib.methods.npp.passes:BrainFinder", "find_brain"): 10,
    ("BrainPrepLib.methods.npp.pipelines:CompactPipeline", "coarse"): 10,
    ("BrainPrepLib.methods.npp.pipelines", "find_surface"): 20,
    ("BrainPrepLib.methods.tissues.segment", "segment"): 20,
    ("BrainPrepLib.methods.mouse.logic:MouseMaskLogic", "_mask"): 20,
    ("BrainPrepLib.methods.registration.refine:AffineRefiner", "refine"): 500,
    ("BrainPrepLib.methods.registration.coregistration", "align_rigidly"): 500,
    ("BrainPrepLib.methods.core.compose", "strongest_spot"): 500,
}


def key_of(value):
    """Data counts by all that it holds. Anything else, such as a network, counts by which object it is."""
    if isinstance(value, torch.Tensor):
        return value.dtype, key_of(to_array(value))
    if isinstance(value, np.ndarray):
        in_order = value.T if value.flags.f_contiguous else np.ascontiguousarray(value)
        return value.dtype, value.shape, value.flags.f_contiguous, hashlib.sha256(in_order).digest()
    if dataclasses.is_dataclass(value):
        return type(value), *(key_of(getattr(value, field.name)) for field in dataclasses.fields(value))
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if isinstance(value, dict):
        return key_of(list(value.items()))
    return tuple(map(key_of, value)) if isinstance(value, list | tuple) else value


def remembered(function, most):
    """The function, which runs once for equal arguments. Of more than `most` results, the least wanted is dropped."""
    kept = {}

    @functools.wraps(function)
    def once(*arguments, **named):
        key = key_of((arguments, named))
        result, uses = kept.pop(key, None) or (function(*arguments, **named), 0)
        kept[key] = result, uses + 1
        if len(kept) > most:
            del kept[min(list(kept)[:-_LATEST], key=lambda each: kept[each][1])]
        return result

    return once


@functools.cache
def _stand_ins():
    owners = {place: pkgutil.resolve_name(place) for place, _ in _STEPS}
    return [
        (owners[place], name, remembered(getattr(owners[place], name), most)) for (place, name), most in _STEPS.items()
    ]


@contextmanager
def avoided():
    with ExitStack() as stack:
        for owner, name, stand_in in _stand_ins():
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        yield
