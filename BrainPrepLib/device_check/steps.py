"""The steps of the check. Each also refuses an answer that cannot be right for the sample, on any device."""

import copy
import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from BrainPrepLib import resources
from BrainPrepLib.device_check import differences
from BrainPrepLib.device_check.differences import Criterion
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.formats.files import read_scan
from BrainPrepLib.imaging.geometry import Array, affine, transform_points
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import shrink
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core.base import no_progress
from BrainPrepLib.methods.core.engine import Engine
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Base, Dependencies, Link
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.training.optimiser import optimisers_for
from BrainPrepLib.training.recipes.tuning import EdgeTuning

_CPU = torch.device("cpu")
_RODENT_SCALE = 0.1  # at this size the sample passes for a rat
_HEAD_MOVE = affine(Rotation.from_euler("xyz", (8, -5, 6), degrees=True).as_matrix(), (6, -4, 9))
_POINTS = np.mgrid[-40:41:10, -70:41:10, -10:51:10].reshape(3, -1).T  # in the sample's brain, in RAS mm
_LEARNING_STEPS = 6


@dataclass(frozen=True)
class Outcome:
    """Of one step on one device."""

    found: str
    seconds: float
    """Without reading the sample and the weights."""
    answers: Mapping[Criterion, Array]


Step = Callable[[torch.device], Outcome]


def _expect(what: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise BrainPrepError(f"{what} is {value:.4g}, and should be between {low:g} and {high:g}")


class SampleSteps:
    def __init__(self) -> None:
        self._engine = Engine()
        self._npp_result: Result | None = None

    def by_title(self) -> dict[str, Step]:
        return {
            **{name: functools.partial(self._method, name) for name in METHODS},
            "npp with the warp": self._warp,
            "npp in a visit": self._visit,
            "npp with tissues": self._tissues,
            "learning": self._learning,
        }

    @functools.cached_property
    def _sample(self) -> Scan:
        return read_scan(resources.SAMPLE)

    def _process(
        self, scan: Scan, settings: Settings, device: torch.device, dependencies: Dependencies | None = None
    ) -> Result:
        """Not by `Engine.analyse`, which would go on with the CPU if the GPU failed."""
        logic = self._engine.logic(settings, device)
        return logic.finish(logic.analyse(scan, settings, no_progress, dependencies), settings)

    def _anchor(self) -> Result:
        """NPP's result on the CPU, from which later steps start on both devices."""
        self._npp_result = self._npp_result or self._process(self._sample, Settings(), _CPU)
        return self._npp_result

    def _method(self, name: str, device: torch.device) -> Outcome:
        method = METHODS[name]
        scale, options = (_RODENT_SCALE, {"normalise": True}) if method.rodent else (1.0, {})
        settings, scan = Settings(name, options), Scan(self._sample.volume.moved(affine(scale)))
        result = self._anchor() if (name, device) == ("npp", _CPU) else self._process(scan, settings, device)
        millilitres = result.measures["brain_ml"]
        _expect("the brain's volume in ml", millilitres, 1500 * scale**3, 2300 * scale**3)
        answers = {differences.MASK: result.images["mask"].whole().data}
        if "field" in result.images:
            answers[differences.FIELD] = result.images["field"].whole().data
        if result.to_template is not None:
            answers[differences.AFFINE] = moved = transform_points(result.to_template, _POINTS)
            # The sample is in the template's space already.
            _expect("the affine's mean shift in mm", differences.mm_apart(moved, _POINTS), 0, 5)
        return Outcome(f"brain of {millilitres:.4g} ml", result.seconds, answers)

    def _warp(self, device: torch.device) -> Outcome:
        result = self._process(self._sample, Settings(options={"nonlinear": True}), device)
        assert result.warp is not None and result.to_template is not None
        aligned = transform_points(result.to_template, _POINTS)
        warped = result.warp.to_template.applied_to(aligned)
        shift = differences.mm_apart(aligned, warped)
        _expect("the warp's mean shift in mm", shift, 0.3, 6)
        return Outcome(f"mean shift of {shift:.1f} mm", result.seconds, {differences.WARP: warped})

    def _visit(self, device: torch.device) -> Outcome:
        """The second series is the sample in thick slices, after a known move of the head."""
        anchor = self._anchor()
        brain, mask = anchor.images["brain"], anchor.images["mask"]
        base = Base(brain.whole, mask, {}, anchor.to_template, anchor.settings.template_path)
        series = Scan(shrink(self._sample.volume, (1, 1, 4)).moved(_HEAD_MOVE))
        result = self._process(series, Settings(), device, Dependencies(Link(False, "the sample"), base))
        if result.link is None or result.link.matrix is None:
            raise BrainPrepError("the series could not be aligned with its anchor")
        returned = transform_points(result.link.matrix @ _HEAD_MOVE, _POINTS)
        error = differences.mm_apart(returned, _POINTS)
        _expect("the alignment's error in mm", error, 0, 1)
        return Outcome(f"aligned to {error:.2f} mm", result.seconds, {differences.RIGID: returned})

    def _tissues(self, device: torch.device) -> Outcome:
        result = self._process(self._sample, Settings(options={"tissues": True}), device)
        grey = result.measures["grey_ml"]
        _expect("the grey matter's volume in ml", grey, 700, 1200)
        labels = result.images["tissues"].whole().data
        return Outcome(f"grey matter of {grey:.0f} ml", result.seconds, {differences.TISSUES: labels})

    @functools.cached_property
    def _recipe(self) -> EdgeTuning:
        """As if a reader had widened the mask."""
        edited = grow(self._anchor().images["mask"].whole(), 2.0)
        return EdgeTuning([(self._sample, edited)], Settings(), lambda done: None)

    def _learning(self, device: torch.device) -> Outcome:
        """Every step draws the same patches, so the loss must fall."""
        recipe = copy.deepcopy(self._recipe)
        network, losses = recipe.network.to(device).train(), []
        optimisers = optimisers_for(network, 3e-4)
        started = time.perf_counter()
        for _ in range(_LEARNING_STEPS):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                loss = torch.stack(list(recipe.losses(np.random.default_rng(0), device, 0.0).values())).sum()
            network.zero_grad()
            loss.backward()
            for optimiser in optimisers:
                optimiser.step()
            losses.append(loss.item())
        seconds = time.perf_counter() - started
        _expect("the last loss over the first", losses[-1] / losses[0], 0, 0.98)
        return Outcome(
            f"loss from {losses[0]:.3f} to {losses[-1]:.3f}", seconds, {differences.LOSSES: np.array(losses)}
        )
