"""Which flag to read first. Stored results hold their flags as sentences, so those are what is ranked."""

from collections.abc import Iterable

_OF_THE_MASK = ("probably wrong in places", "was unsure", "several pieces")
_OF_THE_FIT = ("matches the template poorly", "stretches or shears", "scales the brain")
_VOLUME, _CUT = "outside the usual", "is cut off by"

# The worst first: words of a flag, and words of the flags that follow from it. A flag about hidden disease, or about
# left and right, follows from no other.
_RANKS: dict[str, tuple[str, ...]] = {
    "No brain was found": (),
    "is a CT scan": (),
    "so it stands alone": (),
    "have overflowed": (*_OF_THE_MASK, *_OF_THE_FIT, "holds no signal", "a void at", "far from zero", "do not line up"),
    "is saturated": (),
    "may not be a head": (*_OF_THE_MASK, *_OF_THE_FIT, _VOLUME, _CUT, "looks like anatomy"),
    "looks like anatomy": (*_OF_THE_MASK, *_OF_THE_FIT, _VOLUME),
    "orientation": (),
    "a void at": (),
    "a lesion there": (),
    _CUT: (_VOLUME, "was unsure", *_OF_THE_FIT),
    "holds no signal": ("was unsure", "several pieces", "do not line up", "matches the template poorly"),
    "of brain is blank": (_VOLUME, "matches the template poorly"),
    "scales the brain": (_VOLUME, "stretches or shears"),
    "do not line up": ("was unsure", "matches the template poorly"),
    "probably wrong in places": ("was unsure", "several pieces"),
}


def worst_first(flags: Iterable[str]) -> list[str]:
    return sorted(flags, key=lambda flag: next((n for n, words in enumerate(_RANKS) if words in flag), len(_RANKS)))


def causes(flags: Iterable[str]) -> list[str]:
    """The worst first, without those that follow from another."""
    kept: list[str] = []
    for flag in worst_first(flags):
        following = (
            effect for words, effects in _RANKS.items() if any(words in each for each in kept) for effect in effects
        )
        if not any(effect in flag for effect in following):
            kept.append(flag)
    return kept
