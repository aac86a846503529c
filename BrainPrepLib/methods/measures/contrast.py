"""How bright grey matter and fluid are beside white matter. `quality.contrast` names a scan's contrast by that."""

from BrainPrepLib.imaging.volume import Volume
from BrainPrepLib.methods.nn.resampling import sample, sampling_points
from BrainPrepLib.methods.nn.statistics import percentile
from BrainPrepLib.methods.nn.tensors import on_device

_STEP_MM = 4.0
_FEWEST_POINTS = 50
_ROUNDING = 1e-4  # of a bright value: what a point just outside the brain can take from it through rounding


def measure_contrast(registered: Volume, template: Volume) -> dict[str, float]:
    """Of a human brain on the stripped T1 template, whose own values say where each tissue is likely to be."""
    coarse = template.thinned(_STEP_MM)
    likely = on_device(coarse.data).float().contiguous()
    likely = likely / percentile(likely[likely > 0], 90)
    places = {
        "white": likely > 0.96,
        "grey": (likely > 0.66) & (likely < 0.78),
        "fluid": (likely > 0.1) & (likely < 0.45),
    }
    points = sampling_points(registered.grid, coarse.grid, likely.device)
    values = sample(on_device(registered.data)[None], points)[0]
    in_brain = values > _ROUNDING * values[places["white"]].abs().amax()
    found = {tissue: values[place & in_brain] for tissue, place in places.items()}
    if min(map(len, found.values())) < _FEWEST_POINTS:
        return {}
    white = percentile(found["white"], 50)
    return {f"{tissue}_over_white": percentile(found[tissue], 50) / white for tissue in ("grey", "fluid")}
