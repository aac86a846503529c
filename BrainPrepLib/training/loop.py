"""The one training loop: seeded, resumable, and data-parallel under torchrun."""

import importlib
import json
import math
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from PIL.Image import Image
from torch import Tensor, distributed, nn

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.methods.nn.devices import fallback_notice, is_device_failure, working_device
from BrainPrepLib.methods.nn.weights import config_from_json, read_weights, save_weights
from BrainPrepLib.training.manifest import Entry, read_manifest
from BrainPrepLib.training.optimiser import optimisers_for

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
C = TypeVar("C", bound="DataclassInstance")
_CHECKPOINT = "checkpoint.pt"
_CHECKPOINT_FORMAT = 1
_CHECKPOINT_EVERY = 100


@dataclass(frozen=True)
class Run:
    """The settings of one training run, as given on the command line."""

    manifest: Path
    folder: Path
    config: str = "bundled"
    steps: int = 12_000
    learning_rate: float = 1.5e-3
    seed: int = 0
    validate_every: int = 500
    device: str = "auto"
    start_from: Path | None = None
    template: Path | None = None
    loss: str | None = None
    part: str | None = None
    """The one part of the network to train; the recipe takes the rest from `start_from`."""
    follows_on: bool = False
    """The user did not ask for this part, so it must not change the network's design."""
    more_manifests: tuple[Path, ...] = ()

    def entries(self) -> list[Entry]:
        return [entry for path in (self.manifest, *self.more_manifests) for entry in read_manifest(path)]

    @property
    def is_under_way(self) -> bool:
        return (self.folder / _CHECKPOINT).exists()

    def choose(self, what: str, name: str, choices: Mapping[str, T]) -> T:
        if name not in choices:
            raise InputError(f"this method has no {what} {name!r}; choose from {', '.join(choices)}")
        return choices[name]

    def configuration(self, method: str, configs: Mapping[str, C]) -> C:
        """The network's. By default a run goes on with the one it began with, or takes that of `start_from`."""
        chosen = self.choose("configuration", self.config, configs)
        if self.config != "bundled":
            return chosen
        stored: dict[str, Any] = {}
        if self.is_under_way:
            _, trained, stored, _ = json.loads(_read_checkpoint(self.folder / _CHECKPOINT)["identity"])
            stored = config_from_json(stored) if trained == method else {}
        elif self.start_from is not None:
            stored = read_weights(self.start_from, method).config
        try:
            return type(chosen)(**stored) if stored else chosen
        except TypeError as error:
            raise InputError("the run or its weights come from a later BrainPrep; update it") from error


class Recipe(Protocol):
    """What a method gives the loop."""

    method: str
    config: dict[str, Any]
    patience: int | None
    """This many validations with no better score halve the rate; three times as many end the run."""

    @property
    def network(self) -> nn.Module: ...

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        """Draw an example and give the terms to minimise; `done` is the share of the run behind us."""

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image]:
        """Figures, among them `score` (higher is better), and a picture."""


def train(make_recipe: Callable[[Run], Recipe], run: Run) -> Path:
    """Train, or go on from the checkpoint in the run's folder. Returns the path of the best weights."""
    run.folder.mkdir(parents=True, exist_ok=True)
    device, notice = working_device(run.device)
    if not notice:
        try:
            return _train_on(device, make_recipe, run)
        except Exception as error:
            # One of several ranks cannot change its device alone.
            if not is_device_failure(device, error) or int(os.environ.get("WORLD_SIZE", "1")) > 1:
                raise
            notice = fallback_notice(device.type, error)
    print(notice, file=sys.stderr)
    return _train_on(torch.device("cpu"), make_recipe, run)


def _train_on(device: torch.device, make_recipe: Callable[[Run], Recipe], run: Run) -> Path:
    with _ranks(device) as (rank, device):
        if rank > 0:
            distributed.barrier()  # the first rank fills the cache alone
        torch.manual_seed(run.seed)
        recipe = make_recipe(run)
        if rank == 0 and _is_distributed():
            distributed.barrier()
        torch.set_flush_denormal(True)  # a sure network's gradients are denormal, which can triple a step's time
        try:
            return _Trainer(recipe, run, rank, device).train()
        finally:
            torch.set_flush_denormal(False)


def _read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = json.loads(state["identity"])[0]
    except Exception as error:
        raise InputError(f"{path}: damaged; delete it to start again") from error
    if version > _CHECKPOINT_FORMAT:
        raise InputError(f"{path}: this checkpoint has format {version}; update BrainPrep to use it")
    return state


def _is_distributed() -> bool:
    return distributed.is_available() and distributed.is_initialized()


@contextmanager
def _ranks(device: torch.device) -> Iterator[tuple[int, torch.device]]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0, device
        return
    if device.type == "cuda":
        wanted, present = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.cuda.device_count()
        if wanted > present:
            raise InputError(
                f"each of the {wanted} processes needs a GPU of its own, and this machine has {present}; "
                "lower --nproc-per-node, or use --device cpu"
            )
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    # Optimisers import this late, and its default arguments hold on to whatever group exists by then.
    # The group's threads would outlive `destroy_process_group`, and now and then abort Python's exit.
    importlib.import_module("torch.distributed.nn")
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield distributed.get_rank(), device
    finally:
        distributed.destroy_process_group()


class _Trainer:
    def __init__(self, recipe: Recipe, run: Run, rank: int, device: torch.device) -> None:
        self.recipe, self.run, self.rank, self.device = recipe, run, rank, device
        self.network = recipe.network.to(device)
        self.optimisers = optimisers_for(self.network, run.learning_rate)
        self.checkpoint = run.folder / _CHECKPOINT
        self.best_weights = run.folder / f"{recipe.method}.safetensors"
        self.step, self.best = 0, -math.inf
        self.stalled, self.halvings = 0, 0
        if self.checkpoint.exists():
            self._resume()
        elif run.start_from is not None and run.part is None:
            read_weights(run.start_from, recipe.method).load_into(self.network)

    def train(self) -> Path:
        from tqdm import tqdm  # not at the top: `brainprep check` must run without it

        run = self.run
        history: dict[str, list[float]] = defaultdict(list)
        with tqdm(total=run.steps, initial=self.step, unit="step", mininterval=1, disable=self.rank > 0) as bar:
            while self.step < run.steps and not self._given_up():
                for name, value in self._learn().items():
                    history[name].append(value)
                self.step += 1
                bar.update()
                last = self.step == run.steps
                validating = last or self.step % run.validate_every == 0
                if validating:
                    if self.rank == 0:
                        bar.set_postfix(self._validate({name: float(np.mean(v)) for name, v in history.items()}))
                    history.clear()
                    self._share_schedule()
                if self.rank == 0 and (validating or self.step % _CHECKPOINT_EVERY == 0):
                    self._save()
        return self.best_weights

    def _given_up(self) -> bool:
        return self.recipe.patience is not None and self.stalled >= 3 * self.recipe.patience

    def _share_schedule(self) -> None:
        if _is_distributed():
            values = torch.tensor([self.stalled, self.halvings], device=self.device)
            distributed.broadcast(values, 0)
            self.stalled, self.halvings = values.tolist()

    def _learn(self) -> dict[str, float]:
        # Seeding by step makes a resumed run draw the same examples as an unbroken one.
        rng = np.random.default_rng([self.run.seed, self.step, self.rank])
        torch.manual_seed(int(rng.integers(1 << 31)))
        self.network.train().zero_grad()
        terms = self.recipe.losses(rng, self.device, self.step / self.run.steps)
        torch.stack(list(terms.values())).sum().backward()
        if _is_distributed():
            self._average_gradients()
        if not torch.isfinite(nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)):
            raise BrainPrepError(f"training diverged at step {self.step}; resume with a lower --learning-rate")
        warm_up, decay = (self.step + 1) / 100, (1 - self.step / self.run.steps) / 0.7
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = self.run.learning_rate * min(warm_up, decay, 1) / 2**self.halvings
            optimiser.step()
        return {name: value.item() for name, value in terms.items()}

    def _average_gradients(self) -> None:
        # By hand: ranks draw different kinds of example, which use different parts of the network.
        weights = [weight for weight in self.network.parameters() if weight.requires_grad]
        flat = torch.cat([(torch.zeros_like(w) if w.grad is None else w.grad).flatten() for w in weights])
        distributed.all_reduce(flat)
        flat /= distributed.get_world_size()
        for weight, gradient in zip(weights, flat.split([w.numel() for w in weights]), strict=True):
            weight.grad = gradient.reshape(weight.shape)

    def _validate(self, losses: dict[str, float]) -> dict[str, float]:
        self.network.eval()
        with torch.no_grad():
            figures, picture = self.recipe.validate(self.device)
        picture.save(self.run.folder / f"validation-{self.step:06d}.png")
        with (self.run.folder / "log.jsonl").open("a", encoding="utf-8") as log:
            print(json.dumps({"step": self.step, "losses": losses, "validation": figures}), file=log)
        self.stalled += 1
        if figures["score"] <= self.best and self.recipe.patience and self.stalled % self.recipe.patience == 0:
            self.halvings += 1
        if figures["score"] > self.best:
            self.best, self.stalled = figures["score"], 0
            settings = {key: value for key, value in asdict(self.run).items() if isinstance(value, int | float)}
            save_weights(
                self.best_weights,
                self.network,
                method=self.recipe.method,
                config=self.recipe.config,
                training={**settings, "step": self.step, "validation": figures},
            )
        return figures

    def _identity(self) -> str:
        return json.dumps([_CHECKPOINT_FORMAT, self.recipe.method, self.recipe.config, self.run.seed])

    def _save(self) -> None:
        state = {
            "identity": self._identity(),
            "step": self.step,
            "best": self.best,
            "plateau": (self.stalled, self.halvings),
            "network": self.network.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self.optimisers],
        }
        with replacing(self.checkpoint) as temporary, temporary.open("wb") as file:
            torch.save(state, file)

    def _resume(self) -> None:
        state = _read_checkpoint(self.checkpoint)
        began, now = json.loads(state["identity"]), json.loads(self._identity())
        began[2] = now[2] | began[2]  # a configuration may have gained keys since
        if began != now:
            raise InputError(f"{self.checkpoint}: made with another method, --config or --seed; use a new folder")
        self.step, self.best = state["step"], state["best"]
        self.stalled, self.halvings = state["plateau"]
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
