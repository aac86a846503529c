"""How NPP is trained: which heads, in which frames, and how it is validated."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from torch import Tensor

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import read_weights
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.bias import field_objective
from BrainPrepLib.methods.npp.bias.bias_fit import halved
from BrainPrepLib.methods.npp.compact import CompactNetwork
from BrainPrepLib.methods.npp.network import CONFIGS, NPPConfig, build_network
from BrainPrepLib.methods.npp.objective import Example, losses, weighted_mean
from BrainPrepLib.methods.npp.paper import PaperNetwork
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.loop import Recipe, Run
from BrainPrepLib.training.manifest import NothingToTrainError
from BrainPrepLib.training.previews import preview
from BrainPrepLib.training.recipes.npp_edge import EdgeRecipe
from BrainPrepLib.training.synthesis.augment import jittered
from BrainPrepLib.training.synthesis.human import heads
from BrainPrepLib.training.synthesis.human.bias import field_example, patient_example
from BrainPrepLib.training.synthesis.human.patients import Patient, patients
from BrainPrepLib.training.synthesis.human.phantoms import synthesise, synthesise_echo_planar

_WIDE_SHARE = 0.22
_ECHO_PLANAR_SHARE = 0.3
_PATIENT_SHARE = 0.25
_STRUCTURAL_WEIGHT = 4  # a T1, T2 or FLAIR is drawn this many times as often as a diffusion or BOLD scan
_VALIDATION_EXAMPLES = 24
_Scored = tuple[dict[str, float], list[Array]]  # figures, and images for the preview


def recipe_for(run: Run) -> Recipe:
    recipes: dict[str, Callable[[Run], Recipe]] = {"mask": NPPRecipe, "field": NPPRecipe, "edge": EdgeRecipe}
    return NPPRecipe(run) if run.part is None else run.choose("part", run.part, recipes)(run)


class NPPRecipe:
    method = "npp"
    patience: int | None = None

    def __init__(self, run: Run) -> None:
        self._field_alone, self._mask_alone = run.part == "field", run.part == "mask"
        self.network = _with_one_part_free(run) if run.part else build_network(run.configuration(self.method, CONFIGS))
        self.config = asdict(self.network.config)
        self._heads = heads.Heads(run)
        self._patients: list[Patient] = []
        if self._field_alone and isinstance(self.network, CompactNetwork) and self.network.config.all_tissue_field:
            found = patients(run.entries(), self.network)
            self._patients = [each for each in found for _ in range(_STRUCTURAL_WEIGHT if each.is_structural else 1)]

    def losses(self, rng: Generator, device: torch.device, done: float) -> dict[str, Tensor]:
        if self._patients and rng.random() < _PATIENT_SHARE:
            assert isinstance(self.network, CompactNetwork)
            patient = self._patients[rng.integers(len(self._patients))]
            patient = patient if rng.random() < 0.5 else replace(patient, head=patient.head.mirrored())
            frame = self._frame(patient.head, rng, wide=False)
            return field_objective.losses(self.network, patient_example(patient, frame, rng, device))
        head, terms = self._heads.draw(rng, label_map_share=0.25 if self._field_alone else 0.4), {}
        if not self._field_alone:
            terms = losses(self.network, self._example(head, rng, device, wide=rng.random() < _WIDE_SHARE))
        if isinstance(self.network, CompactNetwork) and not self._mask_alone:
            example = field_example(head, self._frame(head, rng, wide=False), rng, device)
            terms |= field_objective.losses(self.network, example)
        return terms

    def _frame(self, head: heads.Head, rng: Generator, *, wide: bool) -> Grid:
        """A frame as inference would choose it: blindly if `wide`, else from a slightly wrong pose."""
        config = self.network.config
        template_to_world = np.linalg.inv(head.world_to_template)
        upright = frames.upright_frame(config, template_to_world)
        if wide:
            yaw = rng.uniform(-180, 180) if rng.random() < 0.5 else rng.normal(0, 20)
            angles, shift_mm, size = [rng.normal(0, 20), rng.normal(0, 15), yaw], 13.0, rng.uniform(0.85, 1.3)
            frame = frames.wide_frame(config, upright.centre, upright.voxel_to_world[:3, :3] / upright.spacing)
        else:
            error = rng.choice([1.0, 2.5], p=[0.7, 0.3])
            angles, shift_mm, size = list(rng.normal(0, 4 * error, 3)), 2.5 * error, np.exp(rng.normal(0, 0.03 * error))
            frame = upright
        return jittered(frame, rng, degrees=angles, scale=size, shift_mm=shift_mm)

    def _example(self, head: heads.Head, rng: Generator, device: torch.device, *, wide: bool) -> Example:
        frame = self._frame(head, rng, wide=wide)
        # Only a network whose field has examples of its own: piled-up signal is no bias.
        if isinstance(self.network, CompactNetwork) and rng.random() < _ECHO_PLANAR_SHARE:
            phantom = synthesise_echo_planar(head, frame, rng)
        else:
            phantom = synthesise(head, frame, rng, spacing=float(frame.spacing.mean()))
        image, scale = frames.condition(phantom.image)
        template_to_unit = np.linalg.inv(frames.template_frame(self.network.config).unit_to_world)
        pose = to_tensor((template_to_unit @ head.world_to_template @ frame.unit_to_world)[:3], device)

        def volume(data: Array) -> Tensor:
            return to_tensor(data, device)[None, None]

        if wide:
            return Example(volume(image), volume(phantom.mask), pose)
        gain = volume(scale / phantom.bias)
        return Example(volume(image), volume(phantom.mask), pose, volume(phantom.white), gain, rng.uniform(-3, 1))

    def validate(self, device: torch.device) -> tuple[dict[str, float], Image.Image]:
        """Score a fixed set of augmented validation heads at λ = 0.1."""
        rows, pictures = [], []
        for index, head in enumerate(self._heads.validation(_VALIDATION_EXAMPLES)):
            figures: dict[str, float] = {}
            images: list[Array] = []
            if not self._field_alone:
                figures, images = self._score_mask(head, np.random.default_rng(index), device)
            if isinstance(self.network, CompactNetwork):
                more_figures, more_images = self._score_field(self.network, head, np.random.default_rng(index), device)
                figures, images = figures | more_figures, images + more_images
            rows.append(figures)
            pictures.append(images)
        means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        errors = means.get("disease_loss", means["field_error"] + means.get("lesion_error", 0))
        return means | {"score": means.get("dice", 1) - errors / 5}, preview(pictures)

    def _score_mask(self, head: heads.Head, rng: Generator, device: torch.device) -> _Scored:
        """And the field, for a network that makes it from the same features."""
        network, example = self.network, self._example(head, rng, device, wide=False)
        assert example.gain is not None
        encoding = network.segment(example.image, network.encode(example.image))
        logits, truth, figures = encoding.tissue_logits, example.mask > 0.5, {}
        if not isinstance(network, CompactNetwork):
            field = network.decode(encoding, torch.full((1,), -1.0, device=device))
            field = torch.nn.functional.interpolate(field, size=example.image.shape[2:], mode="trilinear")
            figures["field_error"] = (field.clamp(min=1e-3) / example.gain).log()[truth].std().item()
            logits = PaperNetwork.brain_logits(field) if logits is None else logits
        assert logits is not None
        image, found, brain = (to_array(volume)[0, 0] for volume in (example.image, logits[:, :1] > 0, truth))
        return figures | {"dice": dice(found, brain)}, [image, found != brain]

    def _score_field(self, network: CompactNetwork, head: heads.Head, rng: Generator, device: torch.device) -> _Scored:
        """The mean error of the log bias about its mean: over the brain, and within disease."""
        example = field_example(head, self._frame(head, rng, wide=False), rng, device)
        estimate = field_objective.estimate_of(network, example.image)
        bias = field_objective.fitted_bias(estimate)
        error = bias - example.log_bias
        error -= weighted_mean(error, estimate.valid)
        figures = {
            "field_error": weighted_mean(error.abs(), estimate.valid).item(),
            "lesion_error": weighted_mean(error.abs(), estimate.valid * example.diseased).item(),
        }
        corrected = example.image * (-bias * estimate.valid).exp() / 2
        images = [each * estimate.valid for each in (corrected, 0.5 + 4 * error)]
        if estimate.disease_logits is not None:
            figures["disease_loss"] = field_objective.disease_loss(estimate, example).item()
            images[1:] = [torch.sigmoid(estimate.disease_logits) * halved(estimate.valid), example.diseased]
        return figures, [to_array(image)[0, 0] for image in images]


def _with_one_part_free(run: Run) -> CompactNetwork:
    """The run's starting weights, with all but the field, or all but mask and pose, frozen.

    A field of an earlier design is replaced by a new one.
    """
    if run.start_from is None:
        raise InputError(f"--part {run.part} needs --weights, from which all the other parts are taken")
    weights = read_weights(run.start_from, NPPRecipe.method)
    source = build_network(NPPConfig(**weights.config))
    if isinstance(source, PaperNetwork):
        raise NothingToTrainError(f"{weights.path}: the paper's network has no separate field; train it without --part")
    weights.load_into(source)
    if isinstance(source, CompactNetwork) and (run.part == "mask" or _keeps_its_field(run, source)):
        network = CompactNetwork(replace(source.config, finds_masses=source.config.finds_masses or run.part == "field"))
        network.load_state_dict(source.state_dict(), strict=False)
    elif run.part == "mask" or run.follows_on:
        raise NothingToTrainError(f"{weights.path}: these weights have an earlier design; train --part field first")
    else:
        names = ("field_widths", "level_sigmas", "fitted_field", "finds_masses", "all_tissue_field")
        network = CompactNetwork(replace(source.config, **{name: getattr(CONFIGS["bundled"], name) for name in names}))
        # Of an earlier field, only what λ means carries over, as far as it fits.
        shapes = {name: value.shape for name, value in network.state_dict().items()}
        fitting = {name: value for name, value in source.state_dict().items() if shapes.get(name) == value.shape}
        kept = {name: v for name, v in fitting.items() if not name.startswith("field.") or "hypernetwork" in name}
        network.load_state_dict(kept, strict=False)
    network.requires_grad_(run.part == "mask").field.requires_grad_(run.part == "field")
    if network.edge is not None:
        network.edge.requires_grad_(False)
    return network


def _keeps_its_field(run: Run, source: CompactNetwork) -> bool:
    """Whether it has today's design, or a run that is under way has begun with the one that it has."""
    if source.config.all_tissue_field or run.follows_on:
        return True
    return run.is_under_way and not run.configuration(NPPRecipe.method, CONFIGS).all_tissue_field
