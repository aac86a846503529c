"""The measures that users see, described once. The CSV, BIDS, the report and the panel read this table."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    name: str
    """Among a result's measures, and as a column of the CSV."""
    title: str
    unit: str = ""
    output: str = ""
    """The role of the analysis's image that it was taken of. BIDS has it in that image's sidecar."""
    listed: bool = True
    """Whether it stands in the tables and in the panel. The report plots it either way."""
    warning: str = ""
    """For a measure that is 1 or 0: what the report says if it is 1. It is not plotted."""
    meaning: str = ""
    """A sentence or two that the report puts under its title."""

    @property
    def heading(self) -> str:
        return f"{self.title} {self.unit}".strip()


MEASURES = (
    Measure(
        "brain_ml",
        "Mask",
        "ml",
        meaning="This is the volume inside the mask. It includes some CSF, so it does not measure atrophy.",
    ),
    Measure("grey_ml", "Grey matter", "ml", "tissues", meaning="This volume includes the deep nuclei."),
    Measure("white_ml", "White matter", "ml", "tissues", meaning="This volume includes the brainstem."),
    Measure("ventricles_ml", "Ventricles", "ml", "tissues", meaning="This volume includes the choroid plexus."),
    Measure("brain_tissue_ml", "Brain tissue", "ml", "tissues", meaning="This is grey and white matter together."),
    Measure("intracranial_ml", "Intracranial space", "ml", "tissues", meaning="This is the volume inside the skull."),
    Measure("volumes_incomplete", "Volumes", output="tissues", warning="too small: part of the head was not scanned"),
    Measure(
        "skin_left_percent",
        "Skin left after defacing",
        "%",
        "defaced",
        meaning="This is the share of the skin around the eyes, nose and mouth that is still in the defaced scan.",
    ),
    Measure(
        "field_ratio",
        "Size of the bias correction",
        listed=False,
        meaning="The correction's largest factor in the brain is divided by its smallest, leaving out the outer "
        "1 % at each end. At 1 nothing was evened out, and at 2 one part was brightened twice as much as another.",
    ),
    Measure(
        "template_match",
        "Match with the template",
        listed=False,
        meaning="This is the correlation between the registered brain and the template. Higher is better. "
        "A series that takes its registration from another series may have no value.",
    ),
    Measure(
        "snr",
        "Signal-to-noise ratio",
        listed=False,
        meaning="The brain's median intensity is divided by its noise. Compare only scans of one protocol.",
    ),
    Measure(
        "grey_white",
        "Contrast between grey and white matter",
        listed=False,
        meaning="The difference of their intensities is divided by their mean. Compare only scans of one protocol.",
    ),
)
LISTED = tuple(measure for measure in MEASURES if measure.listed)


def listed_values(measures: Mapping[str, float], output: str | None = None) -> dict[str, float | bool]:
    """Those of a result's measures that are listed; with `output`, only those that were taken of that image."""
    rows = (row for row in LISTED if row.name in measures and output in (None, row.output))
    return {row.name: bool(measures[row.name]) if row.warning else measures[row.name] for row in rows}
