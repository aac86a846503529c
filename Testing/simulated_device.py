"""A device that computes as the CPU does, and keeps its tensors apart from the CPU's as a GPU does.

It goes by the name of the meta device, whose own tensors have no values. It shows what was left on the wrong device. It
shows nothing of a GPU's speed, precision or missing operators.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from BrainPrepLib.methods.nn import layers

DEVICE, _CPU = torch.device("meta"), torch.device("cpu")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")  # their indices may be on the CPU


class _OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        tensor = cls._make_wrapper_subclass(cls, held.shape, held.stride(), dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), named=None):
        return _run(operator, arguments, named or {})

    def tolist(self):
        return self.held.tolist()


def _run(operator, arguments, named):
    tensors = [each for each in tree_leaves((arguments, named)) if isinstance(each, torch.Tensor)]
    on_device = {id(each.held): each for each in tensors if isinstance(each, _OnDevice)}
    name = operator.overloadpacket.__name__
    checked = [arguments[0], *arguments[2:3]] if name in _INDEXING else [] if name == "copy_" else tensors
    if on_device and any(torch.is_tensor(each) and each.device == _CPU and each.ndim for each in checked):
        raise RuntimeError(f"{operator} was given tensors of two devices")
    stays = named["device"] == DEVICE if named.get("device") else bool(on_device)
    arguments, named = tree_map_only(_OnDevice, lambda each: each.held, (arguments, named))
    result = operator(*arguments, **(named | {"device": _CPU} if named.get("device") else named))
    if name == "copy_":
        return on_device.get(id(result), result)
    if not stays:
        return result
    return tree_map_only(
        torch.Tensor, lambda each: on_device[id(each)] if id(each) in on_device else _OnDevice(each), result
    )


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, arguments=(), named=None):
        return _run(operator, arguments, named or {})


class _Constructors(TorchFunctionMode):
    """These would drop their values on the way to the meta device, before any operator runs."""

    def __torch_function__(self, function, types, arguments=(), named=None):
        named = named or {}
        if function is torch.Tensor.new_tensor:
            like, *arguments = arguments
            function, named = torch.tensor, {"device": like.device, "dtype": like.dtype} | named
        if function in (torch.tensor, torch.as_tensor) and named.get("device") == DEVICE:
            return function(*arguments, **named | {"device": _CPU}).to(DEVICE)
        return function(*arguments, **named)


@contextmanager
def simulated_device():
    layers._gaussian.cache_clear()  # it would take this device for the meta device, whose name it has
    try:
        with _Operators(), _Constructors():
            yield DEVICE
    finally:
        layers._gaussian.cache_clear()
