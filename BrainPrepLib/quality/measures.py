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

    @property
    def heading(self) -> str:
        return f"{self.title} {self.unit}".strip()


MEASURES = (
    Measure("brain_ml", "Mask", "ml"),
    Measure("grey_ml", "Grey matter", "ml", "tissues"),
    Measure("white_ml", "White matter", "ml", "tissues"),
    Measure("ventricles_ml", "Ventricles", "ml", "tissues"),
    Measure("brain_tissue_ml", "Brain tissue", "ml", "tissues"),
    Measure("intracranial_ml", "Intracranial space", "ml", "tissues"),
    Measure("volumes_incomplete", "Volumes", output="tissues", warning="too small: part of the head was not scanned"),
    Measure("field_ratio", "Correction: highest over lowest", listed=False),
    Measure("template_match", "Match with the template", listed=False),
    Measure("snr", "Signal over noise", listed=False),
    Measure("grey_white", "Grey-white contrast", listed=False),
)
LISTED = tuple(measure for measure in MEASURES if measure.listed)


def listed_values(measures: Mapping[str, float], output: str | None = None) -> dict[str, float | bool]:
    """Those of a result's measures that are listed; with `output`, only those that were taken of that image."""
    rows = (row for row in LISTED if row.name in measures and output in (None, row.output))
    return {row.name: bool(measures[row.name]) if row.warning else measures[row.name] for row in rows}
