"""Running the change network on a matched pair."""

import functools
from pathlib import Path

import torch

from BrainPrepLib import resources
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.methods.change.network import NAME, ChangeNetwork
from BrainPrepLib.methods.change.pairs import Pair
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import read_weights

WEIGHTS = resources.MODELS / f"{NAME}.safetensors"


@functools.lru_cache(maxsize=1)
def _network(path: Path) -> ChangeNetwork:
    weights = read_weights(path, NAME)
    with torch.random.fork_rng(devices=[]):  # initial values must not use up a caller's random numbers
        network = ChangeNetwork(weights.config["widths"])
    weights.load_into(network)
    return network.eval().requires_grad_(False)


def change_logits(pair: Pair) -> Array:
    """(2, i, j, k): that a lesion has made each voxel brighter, and darker.

    It is the mean of the network's answers for both orders of the visits, so swapping them swaps the two exactly.
    """
    network = _network(WEIGHTS)
    earlier, later, inside = (to_tensor(data)[None] for data in (pair.earlier, pair.later, pair.inside))
    forwards, backwards = network(earlier, later, inside)[0], network(later, earlier, inside)[0]
    return to_array(forwards.add_(backwards.flip(0)).div_(2))
