"""Flags: the reasons why a result should be looked at. Programs use a flag's code, and readers see its sentence."""

from collections.abc import Iterable, Sequence
from enum import StrEnum, auto


class Code(StrEnum):
    """These are stored with results, so a code is never renamed. `quality/ranking.py` puts them in order."""

    # The scan
    CT = auto()
    NO_ORIENTATION = auto()
    WRONG_ORIENTATION = auto()
    NO_CORONAL_AXIS = auto()
    SLICES_MISSING = auto()
    SLICE_PLACES_ASSUMED = auto()
    UNDERSAMPLED = auto()
    SATURATED = auto()
    OVERFLOW = auto()
    BACKGROUND_OFFSET = auto()
    CUT_OFF = auto()
    NO_SIGNAL = auto()
    ERASED = auto()
    MOTION = auto()
    NO_ANATOMY = auto()
    NOT_A_HEAD = auto()
    EXTREME_SHADING = auto()
    ALREADY_STRIPPED = auto()
    # The mask
    NO_BRAIN = auto()
    UNUSUAL_VOLUME = auto()
    MASK_WRONG = auto()
    MASK_UNSURE = auto()
    FRAGMENTS = auto()
    VOID = auto()
    LESION_ELSEWHERE = auto()
    # The field
    LESION_FADED = auto()
    EXTREME_FIELD = auto()
    EARLIER_FIELD = auto()
    # The registration, and the visit
    POOR_MATCH = auto()
    IMPLAUSIBLE_SCALE = auto()
    IMPLAUSIBLE_SHAPE = auto()
    NOT_ALIGNED = auto()
    MIRRORED = auto()
    ALIGNED_BY_OUTLINE = auto()
    EDIT_NOT_SHARED = auto()
    OUT_OF_DATE = auto()
    # The defaced scan
    FACE_LEFT = auto()
    # The references, and the stored files
    REFERENCE_MISPLACED = auto()
    ATLAS_MISPLACED = auto()
    OTHER_LESION = auto()
    OTHER_GRID = auto()
    FILE_PROBLEM = auto()
    OTHER = auto()
    """Of a flag that was stored without a code, and whose code makes no difference."""


class Flag(str):
    """A sentence that carries a code. A result of a later release may have a code that `Code` does not list."""

    code: str
    point: tuple[float, ...] | None
    """The place that it is about, in scanner RAS mm, if it is about one."""

    def __new__(cls, code: str, sentence: str, point: Iterable[float] | None = None) -> "Flag":
        flag = super().__new__(cls, sentence)
        flag.code, flag.point = code, None if point is None else tuple(round(float(mm), 2) for mm in point)
        return flag

    def __reduce__(self) -> tuple[object, ...]:
        return Flag, (self.code, str(self), self.point)

    def format(self, *args: object, **values: object) -> "Flag":
        """The same flag, with these values filled into its sentence."""
        return Flag(self.code, super().format(*args, **values), self.point)


# Releases up to 0.6 stored sentences alone. These are words of those sentences, and must not follow any rewording.
_WORDS_OF_EARLIER_RELEASES = {
    "No brain was found": Code.NO_BRAIN,
    "is a CT scan": Code.CT,
    "so it stands alone": Code.NOT_ALIGNED,
    "have overflowed": Code.OVERFLOW,
    "is saturated": Code.SATURATED,
    "may not be a head": Code.NOT_A_HEAD,
    "looks like anatomy": Code.NO_ANATOMY,
    "header's orientation": Code.WRONG_ORIENTATION,
    "orientation": Code.NO_ORIENTATION,
    "a void at": Code.VOID,
    "a lesion there": Code.LESION_FADED,
    "is cut off by": Code.CUT_OFF,
    "holds no signal": Code.NO_SIGNAL,
    "of brain is blank": Code.ERASED,
    "scales the brain": Code.IMPLAUSIBLE_SCALE,
    "do not line up": Code.MOTION,
    "probably wrong in places": Code.MASK_WRONG,
    "was unsure": Code.MASK_UNSURE,
    "several pieces": Code.FRAGMENTS,
    "matches the template poorly": Code.POOR_MATCH,
    "stretches or shears": Code.IMPLAUSIBLE_SHAPE,
    "outside the usual": Code.UNUSUAL_VOLUME,
    "far from zero": Code.BACKGROUND_OFFSET,
    "missing": Code.SLICES_MISSING,
}


def read_flags(
    sentences: Sequence[str], codes: Sequence[str] | None, points: Sequence[Sequence[float] | None] | None = None
) -> list[Flag]:
    """Stored flags. `codes` and `points` are None for those of a release that stored none."""
    if codes is None or len(codes) != len(sentences):
        codes = [_code_of_earlier_release(sentence) for sentence in sentences]
    if points is None or len(points) != len(sentences):
        points = [None] * len(sentences)
    return list(map(Flag, codes, sentences, points))


def _code_of_earlier_release(sentence: str) -> Code:
    return next((code for words, code in _WORDS_OF_EARLIER_RELEASES.items() if words in sentence), Code.OTHER)
