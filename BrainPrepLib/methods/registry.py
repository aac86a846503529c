"""What each method is called, takes and offers. Imports no torch, so the panel can read it."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from BrainPrepLib import resources
from BrainPrepLib.methods.options import Option, Value
from BrainPrepLib.quality.checks import Limits

DEVICES = ("auto", "cpu", "cuda", "mps")


@dataclass(frozen=True)
class Analysis:
    """Something that is derived from a finished result, if its switch is on."""

    option: Option
    derive: str
    """The function, as `module:name`, that takes the `Result` and its `Finding`, and returns a `Derived`."""
    methods: tuple[str, ...]
    """The names of the methods that offer it."""


@dataclass(frozen=True)
class Published:
    """A file that can be downloaded: the weights of a paper's own authors, or a template."""

    url: str
    megabytes: int
    fetch: str
    """The function that gets it, as `module:name`."""
    name: str = ""
    """What a user may give in place of its path."""

    @property
    def path(self) -> Path:
        """Where the file is kept. On a machine with no network, copy it here."""
        folder = os.environ.get("BRAINPREP_CACHE") or Path.home() / ".cache" / "brainprep"
        return Path(folder) / self.url.rpartition("/")[2]


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    logic: str
    """The logic class, as `module:name`."""
    recipe: str
    """How it is trained, as `module:name`."""
    options: tuple[Option, ...]
    steps: int
    """Of training's first round, by default."""
    template: Path | None = resources.TEMPLATE
    limits: Limits = field(default_factory=Limits)
    min_slices: int = 8
    complex_input: bool = False
    rodent: bool = False
    published: Published | None = None
    offered_template: Published | None = None
    part_steps: Mapping[str, int] = field(default_factory=dict, hash=False)
    """The default steps for each part that can be trained by itself."""
    rounds: tuple[str, ...] = ()
    """The parts that a whole training goes through after its first round."""
    tuning: tuple[tuple[str, int], ...] = ()
    """How it learns from a review: each round as `module:name`, with its steps."""

    def steps_of(self, part: str | None) -> int:
        return self.part_steps.get(part or "", self.steps)

    @property
    def short_title(self) -> str:
        return self.title.partition(":")[0]

    @property
    def weights(self) -> Path:
        return resources.MODELS / f"{self.name}.safetensors"

    @property
    def companions(self) -> tuple[str, ...]:
        """The further images that a scan may come with."""
        return ("phase", "imaginary") if self.complex_input else ("structural",) if self.rodent else ()

    @property
    def reads_arrays(self) -> bool:
        """Whether it takes bare arrays, which have no header."""
        return _SPACING in self.options

    @property
    def panel_options(self) -> dict[str, Value]:
        return {option.name: True for option in self.options if option.on_in_panel}

    @property
    def live_option(self) -> Option | None:
        return next((option for option in self.options if option.live), None)


LAMBDA = Option(
    "lam",
    "--lambda",
    "λ",
    "how much unevenness is removed: 10 none, 1 broad shading, 0.1 the scanner's bias, below that finer detail too",
    0.1,
    limits=(0.001, 10),
    live=True,
    # Where a band of the field starts or stops coming in, and between those where the network changes too.
    knots=(0.001, 0.00178, 0.00316, 0.00562, 0.01, 0.0135, 0.019, 0.03, 0.052, 0.0891, 0.112, 1.0, 8.91, 10.0),
    title="Bias correction, λ",
    ends=("◀ Stronger", "Weaker ▶"),
    caution="Below λ = 0.1 the correction also flattens the tissue itself, so lesions may fade.",
    needs="normalise",
    suggested=True,
)
_BORDER = Option(
    "border",
    "--border",
    "Border, mm",
    "widens the mask by this distance, to take in CSF; below 0 narrows it",
    0.0,
    (-5, 10),
)
_STRIP = Option("strip", "--strip", "Strip the skull", "set everything outside the brain to zero", True)
_NORMALISE = Option("normalise", "--normalise", "Normalise intensity", "remove bias; white matter becomes 110", True)
_REGISTER = Option(
    "register", "--register", "Register to the template", "align the brain with the template, and resample it", True
)
_REFINE = Option(
    "refine", "--refine", "Refine the alignment", "improve the network's alignment by image matching", True
)
_NONLINEAR = Option(
    "nonlinear", "--nonlinear", "Non-linear registration", "add a warp to the affine", False, needs="register"
)
_VOXEL_SIZE = Option(
    "voxel_size",
    "--voxel-size",
    "Registered voxel size",
    "in mm, or own for the scan's; auto takes the template's, but the scan's for a series of over 100 frames",
    "auto",
    limits=(0, 20),
    choices=("auto", "own", "template"),
    or_length=True,
)
_INTRACRANIAL = Option(
    "intracranial",
    "--intracranial",
    "Intracranial mask",
    "let the mask hold all that lies inside the skull, and not the brain alone",
    False,
)

_NPP = Method(
    "npp",
    "NPP: strip, correct, register",
    "BrainPrepLib.methods.npp.logic:NPPLogic",
    "BrainPrepLib.training.recipes.npp:recipe_for",
    (LAMBDA, _BORDER, _STRIP, _NORMALISE, _REGISTER, _REFINE, _NONLINEAR, _VOXEL_SIZE, _INTRACRANIAL),
    steps=22_000,
    part_steps={"mask": 4600, "field": 3700, "edge": 15_500},
    rounds=("field", "edge", "edge"),  # the first edge labels the scans that the second also learns from
    tuning=(
        ("BrainPrepLib.training.recipes.tuning:OffsetTuning", 2000),
        ("BrainPrepLib.training.recipes.tuning:EdgeTuning", 700),
    ),
    limits=Limits(distortion=1.5),
    published=Published(
        "https://huggingface.co/hexinzi/NeuralPreProcessing/resolve/main/npp_v1.pth",
        120,
        "BrainPrepLib.methods.npp.authors:fetch",
    ),
)

_ERNET = Method(
    "ernet",
    "ERNet: strip and register in stages",
    "BrainPrepLib.methods.ernet.logic:ERNetLogic",
    "BrainPrepLib.training.recipes.ernet:ERNetRecipe",
    (
        Option("extraction_stages", "--extraction-stages", "Extraction stages", "passes that strip", 3, (0, 10)),
        Option("registration_stages", "--registration-stages", "Registration stages", "passes that align", 5, (0, 10)),
        Option(
            "margin",
            "--margin",
            "Border, %",
            "widens the mask, in percent of the brain's size",
            0.0,
            (0, 5),
            alias="border_percent",
        ),
        _REFINE,
        _NONLINEAR,
        _VOXEL_SIZE,
    ),
    steps=2000,
    part_steps={"edge": 3600},
    limits=Limits(uncertain=0.25, template_match=0.5),
)

_AXES = Option(
    "axes",
    "--axes",
    "Axes",
    "what each axis of an array is: x, y (in plane), z (slice), k (3D-encoded), c (coil), as in zcxy",
    "auto",
    for_reading=True,
)
_SPACING = Option(
    "spacing", "--spacing", "Spacing", "an array's voxel size in mm, as in 1,1,3", "auto", for_reading=True
)

_KSTRIP = Method(
    "kstrip",
    "k-strip: strip in k-space, keep the phase",
    "BrainPrepLib.methods.kstrip.logic:KStripLogic",
    "BrainPrepLib.training.recipes.kstrip:KStripRecipe",
    (
        Option(
            "threshold",
            "--threshold",
            "Threshold",
            "in multiples of the mean; high is tighter",
            1.7,
            (0.5, 3),
            live=True,
            ends=("◀ Wider mask", "Tighter mask ▶"),
        ),
        Option(
            "kspace_output",
            "--kspace-output",
            "Output",
            "masked: the mask times the original data; network: the network's own k-space",
            "masked",
            choices=("masked", "network"),
        ),
        Option(
            "phase_units",
            "--phase-units",
            "Phase units",
            "of the phase image",
            "auto",
            choices=("auto", "radians", "degrees", "range"),
            for_reading=True,
        ),
        _AXES,
        Option(
            "undersampled",
            "--undersampled",
            "Undersampled",
            "zero-fill k-space that is not fully sampled",
            False,
            for_reading=True,
        ),
        _SPACING,
        Option("variable", "--variable", "Variable", "the array to take from a .mat file", "auto", for_reading=True),
        Option(
            "centred",
            "--centred",
            "Centred",
            "whether k-space has its origin in the middle",
            "auto",
            choices=("auto", "yes", "no"),
            for_reading=True,
        ),
    ),
    steps=14_000,
    template=None,
    limits=Limits(uncertain=0.2),
    min_slices=1,
    complex_input=True,
)

N162 = Published(
    "https://raw.githubusercontent.com/bioimagesuiteweb/bisweb/0325420389c7cf8e7e844b8633ca0ed0a1b17ff9"
    "/web/images/Symmetric_N162_0.10.nii.gz",
    2,
    "BrainPrepLib.methods.mouse.n162:fetch",
    "n162",
)

_MOUSE = Method(
    "mouse",
    "Mouse: mask, correct, register",
    "BrainPrepLib.methods.mouse.logic:MouseMaskLogic",
    "BrainPrepLib.training.recipes.mouse:MouseRecipe",
    (
        Option(
            "coronal_axis",
            "--coronal-axis",
            "Coronal axis",
            "the array axis that runs from nose to tail",
            "auto",
            choices=("auto", "0", "1", "2"),
        ),
        replace(LAMBDA, suggested=False),
        replace(_NORMALISE, help="remove the coil's fall-off; the brain becomes 110", default=False, on_in_panel=True),
        _NONLINEAR,
        _SPACING,
        _VOXEL_SIZE,
    ),
    steps=15_700,
    tuning=(("BrainPrepLib.training.recipes.tuning:MouseTuning", 800),),
    template=None,
    offered_template=N162,
    limits=Limits(
        brain_ml=(0.2, 2.6),
        uncertain=0.25,
        fragments=0.05,
        cut=1.6,
        missing=math.inf,  # most protocols leave out the olfactory bulbs or the cerebellum
        off_template_ml=math.inf,
        template_match=0.2,
        template_dice=0.75,
        scale=(0.55, 1.3),
        anisotropy=1.5,
        field_ratio=10,  # surface coils
        turn_degrees=math.inf,  # rodents' headers follow no one convention
        tilt_degrees=math.inf,
        erased_ml=math.inf,
    ),
    min_slices=3,
    rodent=True,
)

ANALYSES = (
    Analysis(
        Option(
            "tissues",
            "--tissues",
            "Tissue map and volumes",
            "label grey matter, white matter, ventricles and CSF",
            False,
        ),
        "BrainPrepLib.analyses.tissues:derive",
        methods=("npp",),
    ),
    Analysis(
        Option(
            "deface", "--deface", "Defaced scan", "also write the scan without the face and most of the ears", False
        ),
        "BrainPrepLib.analyses.defacing.analysis:derive",
        methods=("npp",),
    ),
)

CHANGES = Option(
    "changes", "--changes", "Changes between visits", "compare each series with the same one at an earlier visit", False
)
"""This analysis is of two results. It is no setting of either, so to ask for it changes neither. It is not for mice."""


def _with_analyses(method: Method) -> Method:
    switches = (analysis.option for analysis in ANALYSES if method.name in analysis.methods)
    return replace(method, options=(*method.options, *switches))


METHODS = {method.name: _with_analyses(method) for method in (_NPP, _ERNET, _KSTRIP, _MOUSE)}
