"""Running ERNet on a scan."""

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.methods.core import lesions, masks
from BrainPrepLib.methods.core.base import Logic, Progress
from BrainPrepLib.methods.core.compose import Finding, Registration
from BrainPrepLib.methods.core.result import Stage
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.ernet.frames import ERNetFrames, digest
from BrainPrepLib.methods.ernet.network import ERNet, ERNetConfig
from BrainPrepLib.methods.nn.resampling import warp
from BrainPrepLib.methods.nn.tensors import to_array, to_tensor
from BrainPrepLib.methods.nn.weights import Weights
from BrainPrepLib.methods.registration.refine import AffineRefiner, flattened
from BrainPrepLib.methods.registration.templates import Template, load_template


class ERNetLogic(Logic):
    method = "ernet"

    def _build(self, weights: Weights) -> ERNet:
        self.network = ERNet(ERNetConfig(**weights.config))
        self._prepared: tuple[Template, ERNetFrames] | None = None
        return self.network

    def _template(self, settings: Settings) -> tuple[Template, ERNetFrames]:
        assert settings.template_path is not None
        template, config = load_template(settings.template_path), self.network.config
        if self._prepared is None or self._prepared[0] is not template:
            if digest(template.volume) != config.template_digest:
                raise InputError(
                    f"these ERNet weights were trained for the template {config.template_name}, which "
                    f"{settings.template_path.name} is not; choose that template, or train weights for yours "
                    "with `brainprep train ernet --template`"
                )
            self._prepared = template, ERNetFrames(config, template.volume)
        return self._prepared

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        template, frames = self._template(settings)
        progress(0.3, "Extracting the brain")
        small, frame = frames.prepare(scan.volume)
        head = warp(small, frame)
        head = head.with_data((head.data / bright_end(head.data)).clip(0, 4))
        image = to_tensor(head.data, self.device)[None, None]
        logits = np.full(frame.shape, 8.0, np.float32)
        stages = [Stage("Input", head, False)]
        for number, stage in enumerate(self.network.extract(image, settings.options["extraction_stages"]), 1):
            logits = np.minimum(logits, to_array(stage)[0, 0])  # a voxel stays only if every stage keeps it
            stages.append(Stage(f"Extraction {number}", head.with_data(head.data * (logits > 0)), False))
        cleaned = masks.clean(head.with_data(logits))
        brain = head.with_data(head.data * (cleaned.logits.data > 0))

        progress(0.6, "Registering")
        world_to_template = frames.world_to_template(frame, frames.start)
        for number, matrix in enumerate(self._register(brain.data, frames, settings), 1):
            world_to_template = frames.world_to_template(frame, matrix)
            stages.append(Stage(f"Registration {number}", brain.moved(world_to_template), True))
        measures = cleaned.measures
        if settings.options["refine"]:
            inside = warp(cleaned.logits, small.grid).data > 0
            alignment = AffineRefiner(template.pyramid).refine(
                flattened(small, inside),
                inside,
                world_to_template,
                covered=scan.volume.grid,
                ignored=lesions.surroundings(scan, small.grid),
            )
            world_to_template = alignment.world_to_template
            measures = measures | {"template_match": alignment.match}
            stages.append(Stage("Refined", brain.moved(world_to_template), True))
        border_mm = settings.options["margin"] / 100 * frames.brain_mm
        mask = masks.mask_on(scan.volume.grid, masks.widened(cleaned.logits, border_mm))
        return Finding(
            scan,
            mask,
            registration=Registration(template.volume, world_to_template),
            measures=measures,
            stages=tuple(stages),
            doubt=cleaned.doubt,
        )

    def _register(self, brain: Array, frames: ERNetFrames, settings: Settings) -> list[Array]:
        image, template = (to_tensor(data, self.device)[None, None] for data in (brain, frames.template))
        start = to_tensor(frames.start, self.device)
        matrices = self.network.register(image, template, start, settings.options["registration_stages"])
        return [to_array(matrix).astype(float) for matrix in matrices]
