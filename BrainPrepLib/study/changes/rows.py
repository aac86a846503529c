"""A changed lesion as a row of a table."""

from BrainPrepLib.analyses.change.lesions import ChangedLesion

LESION_COLUMNS = {
    "number": "The candidate's value in findings.nii.gz, and its rank. Blank for a lesion that a reader added.",
    "kind": "new, larger or smaller. A lesion that has gone is smaller.",
    "direction": "Whether the place has become brighter or darker.",
    "side": "The patient's left or right, or midline. Blank if that cannot be told.",
    "place": "Roughly where it is. Blank unless the scan was registered to the bundled template.",
    "volume_mm3": "The volume of the part that has changed, in cubic millimetres.",
    "score": "From 0.4 to 1. It ranks the candidates, and is not the probability that one is real.",
    **{
        f"{space}_{axis}": f"The position {towards}, in mm, in the space of the {space}."
        for space in ("template", "scan")
        for axis, towards in zip("xyz", ("to the right", "to the front", "upwards"), strict=True)
    },
}
"""What each holds, by its name."""


def lesion_cells(lesion: ChangedLesion) -> dict[str, object]:
    places = {"template": lesion.template_mm or (), "scan": lesion.world_mm}
    return {
        **{name: getattr(lesion, name) for name in ("kind", "direction", "side", "place", "volume_mm3", "score")},
        **{f"{space}_{axis}": mm for space, point in places.items() for axis, mm in zip("xyz", point, strict=False)},
        "number": lesion.number or None,
    }
