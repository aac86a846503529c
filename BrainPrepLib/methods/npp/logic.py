"""Running NPP on a scan."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.scan import Scan, make_scan
from BrainPrepLib.imaging.volume import Patch, Volume
from BrainPrepLib.methods.core import doubts, lesions, masks
from BrainPrepLib.methods.core.base import Logic, Progress, no_progress
from BrainPrepLib.methods.core.compose import Finding, Registration
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.measures.field import coarse_field, strongest_spot
from BrainPrepLib.methods.nn.resampling import enlarge
from BrainPrepLib.methods.nn.tensors import to_array
from BrainPrepLib.methods.nn.weights import Weights
from BrainPrepLib.methods.npp import authors
from BrainPrepLib.methods.npp.bias.corrections import Correction
from BrainPrepLib.methods.npp.mask.surface import EdgeInputs, fine_image
from BrainPrepLib.methods.npp.network import Network, NPPConfig, build_network
from BrainPrepLib.methods.npp.paper import PaperNetwork
from BrainPrepLib.methods.npp.pipelines import WHITE_MATTER, Coarse, pipeline_for
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.methods.registration.templates import Template, load_template
from BrainPrepLib.methods.registry import LAMBDA
from BrainPrepLib.methods.tissues import segment
from BrainPrepLib.methods.tissues.network import TissueNetwork
from BrainPrepLib.quality import faded_lesions

_SUGGESTIONS = (0.1, 0.3, 1.0, 3.0, 10.0)  # none below the default, where lesions may fade
_FIELD_ERROR = 0.012  # the SD of the log field that is found on validation scans when they are corrected again
_NOTABLE_ML = 100.0
_UNFITTED = (
    "The correction was not fitted to about {ml:.0f} ml in and around {region}. "
    "The field there is an estimate, so compare with the original."
)


@dataclass(frozen=True)
class _State:
    correction: Correction
    scale: float
    """What the scan's values were divided by to make the network's input."""
    depth: Volume | None
    world_to_mni: Array


class NPPLogic(Logic):
    method = "npp"

    def _read_weights(self, settings: Settings) -> Weights:
        if settings.weights_path.suffix.lower() == ".pth":
            return authors.read_checkpoint(settings.weights_path)
        return super()._read_weights(settings)

    def _build(self, weights: Weights) -> Network:
        self.network = build_network(NPPConfig(**weights.config))
        self._pipeline = pipeline_for(self.network, self.device)
        self._own_template: tuple[Template, Template, Array] | None = None
        return self.network

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        progress(0.3, "Finding the brain")
        coarse = self._pipeline.coarse(scan)

        progress(0.7, "Aligning with the template")
        registration, measures = self._register(scan, coarse, settings)
        assert registration.world_to_mni is not None

        progress(0.85, "Finding the brain's edge")
        outline = self._pipeline.outline(scan, coarse, registration.world_to_mni)
        # Beyond the scan a network can only guess, and there is no mask to be wrong.
        signs = {name: s.with_data(s.data * scan.volume.grid.covers(s.grid)) for name, s in outline.signs.items()}
        measures |= coarse.cleaned.measures | {name: doubts.strength(sign) for name, sign in signs.items()}
        strongest = max(signs, key=lambda name: measures[name] / getattr(settings.spec.limits, name), default=None)
        disease, border = coarse.correction.disease, settings.options["border"]
        measures[faded_lesions.UNFITTED_MEASURE] = disease.unfitted_ml
        flags = coarse.field_flags
        if (mass := disease.mass) is not None:
            found = faded_lesions.Mass.of(mass.with_data(mass.data * scan.volume.grid.covers(mass.grid)))
            measures[faded_lesions.MASS_MEASURE] = found.ml
            if found.matters and disease.suspect is None:  # nothing else tells whether it was faded
                flags += (found.flag(registration.world_to_mni),)
        mask, tissues, intracranial = outline.mask, None, settings.options["intracranial"]
        if (settings.options["tissues"] or intracranial) and mask.data.any():
            progress(0.86, "Labelling the tissues")
            tissues = self._tissues(scan, coarse, mask, registration.world_to_mni)
            mask = segment.intracranial_mask(tissues) if intracranial else mask
        return Finding(
            scan,
            masks.with_border(mask, border),
            plain_mask=outline.mask if border or intracranial else None,
            tissues=tissues if settings.options["tissues"] else None,
            brain_mask=outline.mask if intracranial else None,
            doubt=coarse.cleaned.doubt if strongest is None else signs[strongest],
            signs=signs,
            registration=registration,
            measures=measures,
            flags=flags if settings.options["normalise"] else (),
            state=_State(coarse.correction, coarse.encoder_pass.scale, outline.depth, registration.world_to_mni),
        )

    @functools.cached_property
    def _tissue_network(self) -> TissueNetwork:
        return segment.load_network(self.device)

    def _tissues(self, scan: Scan, coarse: Coarse, brain: Patch, world_to_mni: Array) -> Patch:
        """From the scan as the default λ corrects it, so that the slider leaves the volumes alone."""
        if coarse.levelled is None or isinstance(self.network, PaperNetwork):
            raise InputError(
                "the field of these weights erases the skull, which a tissue map and an intracranial mask need to see; "
                "use the bundled weights"
            )
        fine = fine_image(scan.volume, coarse.cleaned.logits, segment.AROUND_MM, world_to_mni, self.device)
        gain = enlarge(coarse.correction.gain(float(LAMBDA.default)), fine.grid).data
        fine.values.sub_(coarse.levelled.offset).mul_(fine.turn.apply(gain, self.device)).div_(
            coarse.encoder_pass.scale
        )
        return segment.segment(self._tissue_network, fine, brain, world_to_mni)

    def _register(self, scan: Scan, coarse: Coarse, settings: Settings) -> tuple[Registration, dict[str, float]]:
        template, mni_to_template = self._template(settings)
        encoder_pass, logits = coarse.encoder_pass, coarse.cleaned.logits
        world_to_template, measures = mni_to_template @ encoder_pass.world_to_mni, {}
        if settings.options["refine"]:
            corrected = logits.with_data(to_array(encoder_pass.image)[0, 0] * coarse.correction.on_frame())
            alignment = AffineRefiner(template.pyramid).refine(
                corrected,
                logits.data > 0,
                world_to_template,
                covered=scan.volume.grid,
                ignored=lesions.surroundings(scan, encoder_pass.frame),
            )
            world_to_template, measures = alignment.world_to_template, {"template_match": alignment.match}
        world_to_mni = np.linalg.inv(mni_to_template) @ world_to_template
        return Registration(template.volume, world_to_template, world_to_mni=world_to_mni), measures

    def depth(self, scan: Scan, settings: Settings) -> tuple[Volume, Array]:
        """The edge network's own answer, in millimetres from the surface, and the affine to the template."""
        finding = self.analyse(scan, settings, no_progress)
        state: _State = finding.state
        assert state.depth is not None and finding.registration is not None
        return masks.clean(state.depth).logits, finding.registration.world_to_template

    def edge_inputs(self, scan: Scan, settings: Settings) -> tuple[EdgeInputs, Array, Patch]:
        """What the edge network is given for a scan, the depth that it finds, and the mask that this makes."""
        coarse = self._pipeline.coarse(scan)
        to_mni = self._register(scan, coarse, settings)[0].world_to_mni
        assert to_mni is not None
        if (outline := self._pipeline.outline(scan, coarse, to_mni)).depth is None:
            raise InputError("no brain was found in one of the scans; reject that case")
        return coarse.edge_inputs(scan, to_mni), outline.depth.data, outline.mask

    def _template(self, settings: Settings) -> tuple[Template, Array]:
        """The stripped template, and the affine to it from MNI space, in which the network thinks."""
        if settings.template is None:
            return load_template(resources.TEMPLATE), np.eye(4)
        given = load_template(settings.template)
        if self._own_template is None or self._own_template[0] is not given:
            scan = make_scan(given.volume.data, given.volume.voxel_to_world)
            found = self.analyse(scan, Settings(self.method), no_progress)
            assert found.registration is not None
            stripped = given.stripped(found.mask.whole().data)
            self._own_template = given, stripped, np.linalg.inv(found.registration.world_to_template)
        return self._own_template[1:]

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        if not settings.options["normalise"]:
            return finding
        state: _State = finding.state
        lam = settings.options["lam"]
        gain, disease = state.correction.gain(lam), state.correction.disease
        flags, notes = [], [LAMBDA.caution_at(lam)]
        if disease.unfitted_ml > _NOTABLE_ML:
            region = ""
            if disease.suspect is not None:
                flags.append(disease.suspect.flag(gain, state.world_to_mni))
                region = f"a region that may be disease ({disease.suspect.place(state.world_to_mni)})"
            if finding.scan.lesion is not None:
                region = "the drawn lesion and any other suspect tissue"
            if region:
                notes.append(_UNFITTED.format(ml=disease.unfitted_ml, region=region))
        return replace(
            finding,
            gain=gain.with_data(gain.data * np.float32(WHITE_MATTER / state.scale)),
            flags=(*finding.flags, *filter(None, flags)),
            notes=(*finding.notes, *filter(None, notes)),
        )

    def suggest(self, finding: Finding, settings: Settings) -> float:
        """The λ that shrinks the field by as much as its likely error calls for, and leaves no focal dip or bump.

        The field at the default λ is the true bias plus an error of known size. Keep the share 1 - (error / spread)⁴
        of its spread: all for a strong bias, and none for a scan that needs no correction.
        """
        state: _State = finding.state
        fields = {lam: coarse_field(state.correction.gain(lam), finding.mask) for lam in _SUGGESTIONS}
        if not fields[_SUGGESTIONS[0]].data.any():
            return float(LAMBDA.default)
        spreads = {lam: float(np.log(field.data[field.data > 0]).std()) for lam, field in fields.items()}
        found = max(spreads[_SUGGESTIONS[0]], 1e-6)
        wanted = found * (1 - (_FIELD_ERROR / found) ** 4)
        by_fit = sorted(spreads, key=lambda lam: round(abs(spreads[lam] - wanted) / found, 2))
        return next((lam for lam in by_fit if not strongest_spot(fields[lam]).matters), _SUGGESTIONS[-1])
