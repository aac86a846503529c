"""Weights files: safetensors, with the method and its configuration in the header."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError

FORMAT = 1


@dataclass(frozen=True)
class Weights:
    path: Path
    config: dict[str, Any]
    tensors: dict[str, Tensor]
    sha256: str

    def load_into(self, network: nn.Module) -> None:
        try:
            network.load_state_dict(self.tensors)
        except RuntimeError as error:
            raise InputError(f"{self.path}: the weights do not fit their own configuration; train again") from error


def save_weights(
    path: Path, network: nn.Module, *, method: str, config: dict[str, Any], training: dict[str, Any]
) -> None:
    """Write in half precision, which halves the file, and all or nothing."""
    tensors = {
        name: (value.half() if value.is_floating_point() else value).cpu().contiguous()
        for name, value in network.state_dict().items()
    }
    header = {"format": FORMAT, "method": method, "config": config, "training": training}
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {"brainprep": json.dumps(header)}))


def read_weights(path: Path, method: str) -> Weights:
    remedy = f"use a file made by `brainprep train {method}`"
    try:
        with safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {})["brainprep"])
            names = file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
        version, made_for, config = int(header["format"]), header["method"], dict(header["config"])
    except OSError as error:
        raise InputError(f"{path}: cannot open the weights; check the path") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged, or not BrainPrep weights; {remedy}") from error
    if version > FORMAT:
        raise InputError(f"{path}: these weights have format {version}; update BrainPrep to use them")
    if made_for != method:
        raise InputError(f"{path}: these weights are for the method {made_for}; {remedy}")
    if not all(torch.isfinite(tensor.float()).all() for tensor in tensors.values()):
        raise InputError(f"{path}: the weights hold NaN or infinity; {remedy}")
    return Weights(path, config_from_json(config), tensors, hashlib.sha256(path.read_bytes()).hexdigest())


def config_from_json(config: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in config.items()}
