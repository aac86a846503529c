"""The paper's Table 4: three models with one backbone, the paper's loss alone, and the same short training."""

from functools import partial

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

from benchmarks.common import OUTPUT, template
from BrainPrepLib.imaging.intensity import head_centre, level
from BrainPrepLib.imaging.refine import AffineRefiner
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.devices import fast_precision
from BrainPrepLib.methods.ernet.network import transform
from BrainPrepLib.methods.npp.frames import TEMPLATE_CENTRE
from BrainPrepLib.methods.npp.network import NPPConfig, build_network
from BrainPrepLib.methods.npp.objective import ssim, total_variation
from BrainPrepLib.methods.tensors import to_tensor, warp
from BrainPrepLib.methods.weights import read_weights
from BrainPrepLib.training.augment import jittered
from BrainPrepLib.training.heads import tissue_log_bias
from BrainPrepLib.training.loop import Run, train

SIZE, SPACING, STEPS, HEADS = 64, 3.25, 600, 30
CONFIG = NPPConfig(
    widths=(8, 16, 32, 32), field_widths=(8, 16, 16), transformer_blocks=1, compact=False, level_sigmas=()
)
MODELS = ("Plain U-Net", "U-Net + STN", "NPP, λ = 0.1")


def pair(subject, refiner):
    """The head, and its stripped, corrected brain in the template's frame."""
    corrected = subject.scan.data * np.exp(-tissue_log_bias(subject.scan, subject.white, subject.cortex))
    brain = subject.scan.with_data(0.8 * corrected * subject.reference.data / np.median(corrected[subject.white]))
    matrix = refiner.refine(brain, subject.reference.data, refiner.by_moments(subject.reference)).world_to_template
    smooth = level(brain, SPACING / 1.5)
    target = warp(smooth.volume.moved(matrix), Grid.centred((SIZE,) * 3, SPACING, TEMPLATE_CENTRE)).data * smooth.scale
    head = level(subject.scan, SPACING / 1.5).volume
    return head, Grid.centred((SIZE,) * 3, SPACING / 1.1, head_centre(head)), to_tensor(target)[None, None]


class Ablation:
    method, patience = "ablation", None

    def __init__(self, model, training, validation, run):
        self.model, self.training, self.validation = model, training, validation
        self.config, self.network = {"model": model}, build_network(CONFIG)
        torch.nn.init.constant_(self.network.field_head.bias, 0.5)

    def predict(self, head, frame):
        """As in the paper, the backbone works at half the image's resolution."""
        image = to_tensor(warp(head, frame).data)[None, None]
        half = functional.avg_pool3d(image, 2)
        with fast_precision(image.device):
            features = self.network.encode(half)
            coarse = self.network.decode(self.network.segment(half, features), torch.tensor([-1.0]))
        output = functional.interpolate(coarse, scale_factor=2, mode="trilinear")
        if self.model == MODELS[0]:
            return output, 0
        change = self.network.affine_head(features[-1].float().mean(dim=(2, 3, 4))).reshape(3, 4)
        matrix = torch.eye(3, 4) + 0.3 * change
        if self.model == MODELS[1]:
            return transform(output, matrix, SIZE), 0
        return transform(output * image, matrix, SIZE), 0.1 * total_variation(coarse, torch.ones_like(coarse))

    def losses(self, rng, device, done):
        head, frame, target = self.training[rng.integers(len(self.training))]
        found, penalty = self.predict(head, jittered(frame, rng, degrees=rng.normal(0, 3, 3), scale=1, shift_mm=2))
        return {"loss": 1 - ssim(found, target).mean() + penalty}

    def score(self, pairs):
        """SSIM inside the target's brain; the empty background would flatter every model."""
        found = [
            (ssim(self.predict(head, frame)[0], target), target[..., 1::2, 1::2, 1::2] > 0.1)
            for head, frame, target in pairs
        ]
        return [100 * local[inside].mean().item() for local, inside in found]

    def validate(self, device):
        return {"score": float(np.mean(self.score(self.validation)))}, Image.new("L", (1, 1))


def tables(bench):
    refiner = AffineRefiner(template())
    sets = (bench.subjects("ixi", "train")[:HEADS], bench.subjects("ixi", "val"), bench.ixi)
    training, validation, reported = ([pair(s, refiner) for s in subjects] for subjects in sets)
    rows = [["", "SSIM in the template's frame (SD)"]]
    for number, model in enumerate(MODELS):
        make = partial(Ablation, model, training, validation)
        run = Run(
            bench.data, OUTPUT / f"ablation-{number}", steps=STEPS, validate_every=100, learning_rate=4e-3, device="cpu"
        )
        (run.folder / "checkpoint.pt").unlink(missing_ok=True)
        trained = make(run)
        read_weights(train(make, run), "ablation").load_into(trained.network)
        with torch.no_grad():
            found = trained.score(reported)
        rows.append([model, f"{np.mean(found):.1f} ({np.std(found):.1f})"])
    yield "ablations", rows
