"""What a series is, as far as its header or a name tells."""

import re
from collections.abc import Sequence

T1, T2, FLAIR, PD, T2_STAR, DIFFUSION, FUNCTIONAL = "T1", "T2", "FLAIR", "PD", "T2*", "diffusion", "functional"
SUBTRACTION, MIP, ADC, MAP = "subtraction", "MIP", "ADC", "map"
MASK, CT, NOT_MR, NOT_A_HEAD, UNKNOWN = "mask", "CT", "not MR", "not a head", "unknown"

STRUCTURAL = (T1, T2, FLAIR, PD, T2_STAR, UNKNOWN)
DISTORTED = (DIFFUSION, FUNCTIONAL)
DERIVED_MAPS = (SUBTRACTION, MIP, ADC, MAP)
"""Their values were computed from other series, and must not be corrected."""
NOT_FOR_US = (MASK, CT, NOT_MR, NOT_A_HEAD)
KINDS = (*STRUCTURAL, *DISTORTED, *DERIVED_MAPS, *NOT_FOR_US)

_IMAGE_TYPES = {
    SUBTRACTION: r"SUB|SUBTRACTION|SUBTRACTED",
    ADC: r"E?ADC|ADC_UNSPECIFIED",
    MIP: r"(MIP|MNIP|MINIP)(_\w+)?|(MAX|MIN)[ _]IP",
    MAP: r"FA|R?CBF|R?CBV|RELCB[FV]|MTT|RELMTT|TTP|TMAX|T[12](_STAR)?[ _]MAP|FIELD[ _]MAP|B[01][ _]MAP",
}
# The first that fits is taken, so that "T2_FLAIR" is a FLAIR, and "T1_sub" a subtraction.
_NAMES = {
    SUBTRACTION: r"subtr[a-z]*|sub(?!-|[\W_]?\d)",
    ADC: r"[de]?adc|apparent[\W_]?diff[a-z]*",
    MIP: r"mip|minip|mnip",
    MAP: r"(col)?fa(?![\W_]?\d)|(r|rel)?cbf|(r|rel)cbv|mtt|ttp|tmax|(t1|t2|t2star|r2star|chi)[\W_]?map|qsm",
    DIFFUSION: r"[de]?dwi|dti|diff(usion)?|tracew?|b0|b1000",
    FUNCTIONAL: r"bold|fmri|epi|ep2d|cbv|asl|sbref",
    FLAIR: r"(?<!t1.)(t2|3d)?flair|dark[\W_]?fluid",
    T2_STAR: r"t2starw?|t2\*|swi|swan",
    T1: r"([se]|3d)?t1(w|wi|c|ce|gd|km|pre|post)?|mp2?rage|f?spgr|bravo",
    T2: r"([se]|3d)?t2(w|wi)?|ciss|fiesta",
    PD: r"pdw?",
}
# A digit may follow a word, as in "FLAIR2", but "t12" is no T1.
_NAME_PATTERNS = {
    kind: re.compile(rf"(?<![a-z])(?:{words})(?![a-z])(?!(?<=\d)\d)", re.IGNORECASE) for kind, words in _NAMES.items()
}
_ANY_NAME = re.compile("|".join(pattern.pattern for pattern in _NAME_PATTERNS.values()), re.IGNORECASE)
_STATED = {"T1": T1, "T2": T2, "PROTON_DENSITY": PD, "FLUID_ATTENUATED": FLAIR, "T2_STAR": T2_STAR, "STIR": T2}


def map_in_image_type(image_type: Sequence[str]) -> str:
    """The kind of derived map that DICOM's Image Type names. Empty if it names none."""
    return next((kind for kind, words in _IMAGE_TYPES.items() if any(re.fullmatch(words, w) for w in image_type)), "")


def is_reformat(image_type: Sequence[str]) -> bool:
    return bool({"MPR", "REFORMATTED", "PROJECTION IMAGE", "RESAMPLED"} & set(image_type))


def stated_contrast(value: str) -> str:
    """From DICOM's Acquisition Contrast."""
    return DIFFUSION if value == "DIFFUSION" else _STATED.get(value, "")


def contrast_by_timing(sequence: Sequence[str], echo: float, repetition: float, inversion: float) -> str:
    """For a human head, with times in milliseconds. Empty if they are missing, or fit no usual protocol."""
    if not echo or not repetition:
        return ""
    if echo >= 60 and repetition >= 1000:
        return FLAIR if inversion >= 1400 else T2
    if "GR" in sequence and echo >= 13:
        return T2_STAR
    if echo < 30 and (repetition < 1000 or 400 <= inversion < 1400 or "GR" in sequence):
        return T1
    return PD if echo < 45 and repetition >= 1800 and not inversion and "SE" in sequence else ""


def kind_in_name(name: str) -> str:
    """Empty if no word of the name says what the series is."""
    if not _ANY_NAME.search(name):
        return ""
    return next(kind for kind, pattern in _NAME_PATTERNS.items() if pattern.search(name))


def split_at_kind(name: str) -> tuple[str, str]:
    """What stands before the first word that names a kind of series, and the rest. The rest may be empty."""
    found = _ANY_NAME.search(name)
    return (name[: found.start()].rstrip("_-. "), name[found.start() :]) if found else (name, "")
