"""Which flag to read first."""

from collections.abc import Iterable

from BrainPrepLib.flags import Code, Flag

OF_THE_MASK = (Code.MASK_WRONG, Code.MASK_UNSURE, Code.FRAGMENTS)
_OF_THE_FIT = (Code.POOR_MATCH, Code.IMPLAUSIBLE_SHAPE, Code.IMPLAUSIBLE_SCALE)
# The worst first, each with the flags that follow from it. Those that are not listed come last. A flag about hidden
# disease, or about left and right, follows from no other.
_RANKS: dict[str, tuple[Code, ...]] = {
    Code.NO_BRAIN: (),
    Code.CT: (),
    Code.MIRRORED: (),
    Code.NOT_ALIGNED: (),
    Code.OVERFLOW: (*OF_THE_MASK, *_OF_THE_FIT, Code.NO_SIGNAL, Code.VOID, Code.BACKGROUND_OFFSET, Code.MOTION),
    Code.SATURATED: (),
    Code.NOT_A_HEAD: (*OF_THE_MASK, *_OF_THE_FIT, Code.UNUSUAL_VOLUME, Code.CUT_OFF, Code.NO_ANATOMY),
    Code.NO_ANATOMY: (*OF_THE_MASK, *_OF_THE_FIT, Code.UNUSUAL_VOLUME),
    Code.NO_ORIENTATION: (),
    Code.WRONG_ORIENTATION: (),
    Code.VOID: (),
    Code.LESION_FADED: (),
    Code.FACE_LEFT: (),
    Code.CUT_OFF: (Code.UNUSUAL_VOLUME, Code.MASK_UNSURE, *_OF_THE_FIT),
    Code.NO_SIGNAL: (Code.MASK_UNSURE, Code.FRAGMENTS, Code.MOTION, Code.POOR_MATCH),
    Code.ERASED: (Code.UNUSUAL_VOLUME, Code.POOR_MATCH),
    Code.IMPLAUSIBLE_SCALE: (Code.UNUSUAL_VOLUME, Code.IMPLAUSIBLE_SHAPE),
    Code.MOTION: (Code.MASK_UNSURE, Code.POOR_MATCH),
    Code.MASK_WRONG: (Code.MASK_UNSURE, Code.FRAGMENTS),
}
_PLACES = {code: place for place, code in enumerate(_RANKS)}


def worst_first(flags: Iterable[Flag]) -> list[Flag]:
    return sorted(flags, key=lambda flag: _PLACES.get(flag.code, len(_PLACES)))


def causes(flags: Iterable[Flag]) -> list[Flag]:
    """The worst first, without those that follow from another."""
    kept: list[Flag] = []
    for flag in worst_first(flags):
        if not any(flag.code in _RANKS.get(cause.code, ()) for cause in kept):
            kept.append(flag)
    return kept
