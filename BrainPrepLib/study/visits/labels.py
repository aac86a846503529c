"""What a visit's label, such as `month6`, `BL` or `2024-03-01`, says about its place in time."""

import functools
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum


class Stage(IntEnum):
    """In the order that they usually have. `_CLEARLY_BEFORE` says for which pairs that is certain."""

    SCREENING = 0
    RUN_IN = 1
    """A time before zero."""
    BASELINE = 2
    PRE = 3
    POST = 4
    TIME = 5
    NUMBER = 6
    DATE = 7
    FOLLOW_UP = 8
    END = 9


_LATER = {Stage.POST, Stage.TIME, Stage.FOLLOW_UP, Stage.END}
_CLEARLY_BEFORE = {
    Stage.SCREENING: {Stage.BASELINE, *_LATER},
    Stage.RUN_IN: _LATER,
    Stage.BASELINE: {Stage.NUMBER, *_LATER},
    Stage.PRE: _LATER,
    Stage.POST: {Stage.FOLLOW_UP, Stage.END},
    Stage.TIME: {Stage.END},
    Stage.NUMBER: {Stage.END},
}
_EVENT = r"([\W_]?(op(erative)?|treatment|tx|rt|surgery|therapy|dose))?"
_FOLLOW_UP = r"follow[\W_]?up|fu"
_STAGES = {
    Stage.SCREENING: r"screen(ing)?|scr",
    Stage.BASELINE: r"base(line)?|bl|bsl|initial|first",
    Stage.PRE: rf"(pre|before){_EVENT}",
    Stage.POST: rf"(post|after){_EVENT}",
    Stage.FOLLOW_UP: _FOLLOW_UP,
    Stage.END: r"final|last|end|eo[st]",
}
_DAYS = {
    r"h|hrs?|hours?": 1 / 24,
    r"d|days?": 1,
    r"w|wks?|weeks?": 7,
    r"m|mos?|mths?|months?": 30.44,
    r"y|yrs?|years?": 365.25,
}
_UNIT, _AMOUNT = "|".join(_DAYS), r"\d{1,4}(?:[.,]\d)?"
_TIME = re.compile(
    rf"(?:(?:{_FOLLOW_UP}|post{_EVENT}|v(?:isit)?[\W_]?\d+)[\W_]*)?"
    rf"(?:(?P<unit>{_UNIT})(?P<sign>[ _]*(?:[-−+]|minus)?[ _]*)(?P<amount>{_AMOUNT})"
    rf"|(?P<sign2>[-−+]?)(?P<amount2>{_AMOUNT})[\W_]?(?P<unit2>{_UNIT}))"
)
_COUNTED = r"ses(sion)?|visit|study|exam|scan|time([\W_]?point)?|tp|cycle|wave"
_COUNTED_SHORT = r"v|t|s|mri?"
_OTHER_DATE = re.compile(
    r"(\d\d?[-_.]\d\d?|(\d\d?[\W_]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)[\W_]?(19|20)\d\d"
)
_DATE = re.compile(r"(?:(?:visit|v|ses|study)\d*[\W_])?((?:19|20)\d\d)([-_.]?)([01]\d)\2([0-3]\d)(?:[t_ -].*)?")
_SAME_TIME = 0.1  # four weeks and one month may be meant for the same


@dataclass(frozen=True)
class VisitLabel:
    stage: Stage
    value: float = 0.0
    """Days for a time or a date, and else the label's number."""
    scale: str = ""
    """The word or unit that goes with that number."""
    is_clear: bool = True
    """False if the number could be read in another way."""
    names_a_visit: bool = True
    """False if a patient or a series could have such a name too, as with `M12`."""
    date: datetime | None = None


def fold(text: str) -> str:
    """Equal for texts that differ only in letter case, in spaces, or in how their accents were typed."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def loosely(text: str) -> str:
    """Equal for labels that may be meant for the same, such as `P-007` and `p7`."""
    uncopied = re.sub(r"\s*(\(\d+\)|[-_ ]+copy)$", "", fold(text))
    letters = re.sub(r"[\W_]", "", re.sub(r"(?<!\d)0+(?=\d)", "", unicodedata.normalize("NFKD", uncopied)))
    return letters or fold(text)


@functools.lru_cache(maxsize=4096)
def parse_label(label: str) -> VisitLabel | None:
    """None if the label says nothing about time."""
    text = fold(label).removeprefix("ses-")
    is_session = text != fold(label)
    if found := _DATE.fullmatch(text):
        with suppress(ValueError):
            date = datetime(int(found[1]), int(found[3]), int(found[4]))
            return VisitLabel(Stage.DATE, date.toordinal(), names_a_visit=is_session or not text.isdigit(), date=date)
    for stage, words in _STAGES.items():
        if found := re.fullmatch(rf"(?:{words})(?:[\W_]?(?P<number>\d+))?", text):
            return VisitLabel(
                stage,
                int(found["number"] or 1),
                names_a_visit=is_session or text not in ("scr", "bsl", "end", "eos", "eot"),
            )
    if found := _TIME.fullmatch(text):
        return _time(found, is_session=is_session)
    if found := re.fullmatch(r"([^\W\d]*)[\W_]?(\d+)", text):
        word, number = found[1].strip("_"), int(found[2])
        is_counted = bool(re.fullmatch(_COUNTED, word))
        is_clear = number < 2100 and (is_counted or not word or bool(re.fullmatch(_COUNTED_SHORT, word)))
        return VisitLabel(Stage.NUMBER, number, word, is_clear, names_a_visit=is_session or is_counted)
    return None


def _time(found: re.Match[str], *, is_session: bool) -> VisitLabel:
    unit, sign = found["unit"] or found["unit2"], found["sign"] or found["sign2"] or ""
    days_in_unit = next(days for words, days in _DAYS.items() if re.fullmatch(words, unit))
    days = days_in_unit * float((found["amount"] or found["amount2"]).replace(",", "."))
    # In "day-7" the hyphen may be a minus, and in "month-6" it hardly is.
    is_bare_hyphen = found["sign"] == "-"
    is_negative = bool(re.search(r"[-−]|minus", sign)) and not is_bare_hyphen
    stage = Stage.BASELINE if days == 0 else Stage.RUN_IN if is_negative else Stage.TIME
    is_clear = not (is_bare_hyphen and days_in_unit <= 7)
    names_a_visit = is_session or len(unit) > 1 or days == 0 or bool(found["unit2"])
    return VisitLabel(stage, -days if is_negative else days, str(days_in_unit), is_clear, names_a_visit)


def may_name_a_visit(label: str) -> bool:
    """Whether a folder of this name is more likely a visit than a patient."""
    parsed = parse_label(label)
    if parsed is None:
        return fold(label).startswith("ses-") or bool(_OTHER_DATE.fullmatch(fold(label)))
    return parsed.names_a_visit or parsed.stage is not Stage.NUMBER or parsed.scale in ("v", "t")


def is_clearly_before(first: VisitLabel | None, second: VisitLabel | None) -> bool:
    if first is None or second is None or not (first.is_clear and second.is_clear):
        return False
    if first.stage is not second.stage:
        is_zero = second.stage is Stage.NUMBER and second.value == 0
        is_before_zero = first.stage is Stage.RUN_IN and second.stage is Stage.BASELINE and bool(second.scale)
        return is_before_zero or (second.stage in _CLEARLY_BEFORE.get(first.stage, ()) and not is_zero)
    if first.scale == second.scale:
        return first.value < second.value
    is_time = first.stage in (Stage.TIME, Stage.RUN_IN)
    return is_time and second.value - first.value > _SAME_TIME * abs(second.value)
