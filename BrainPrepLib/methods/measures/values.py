"""Signs that a scan's values were damaged when they were stored."""

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.nn.statistics import count
from BrainPrepLib.methods.nn.tensors import on_device

_MOST_SATURATED = 0.02  # FreeSurfer and some scanners clip a thousandth
_MOST_JUMPS = 0.002
_JUMP = 0.8  # of the range
_SATURATED = Flag(
    Code.SATURATED, "The scan is saturated: {:.0%} of the brain is at its highest value, with no contrast."
)
_OVERFLOW = Flag(
    Code.OVERFLOW,
    "The values seem to have overflowed their integer type, so the brightest tissue looks darkest; "
    "convert the scan again.",
)


def value_flags(scan: Scan, mask: Patch) -> list[Flag]:
    values = (scan.volume.data if scan.frames is None else scan.frames[..., 0])[mask.box]
    data = on_device(values[:, ::2, ::2]).float().clone()  # packed together, they are read sooner
    inside = on_device(mask.data[:, ::2, ::2]) > 0
    if (size := count(inside)) < 100:
        return []
    low, high, flags = float(data.amin()), float(data.amax()), []
    saturated = count((data == high) & inside) / size
    if saturated > _MOST_SATURATED:
        flags.append(_SATURATED.format(saturated))
    # Neighbours at the two ends of the range. Around the brain, only a wrap to below zero can be told from anatomy.
    jumps = (data[1:] - data[:-1]).abs_() > _JUMP * (high - low)
    counted = jumps if low < -0.5 * high else jumps & inside[1:] & inside[:-1] & (saturated <= _MOST_SATURATED)
    if count(counted) > _MOST_JUMPS * size:
        flags.append(_OVERFLOW)
    return flags
