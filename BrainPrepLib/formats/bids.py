"""Reading BIDS names."""

import re

_LABEL = "[a-zA-Z0-9+]+"
_NAME = re.compile(rf"([a-z]+-{_LABEL}_)*{_LABEL}")


def parse_name(name: str) -> tuple[dict[str, str], str]:
    """The entities and the suffix of a file's name. Both are empty if it is no BIDS name."""
    stem = name.partition(".")[0]
    if not _NAME.fullmatch(stem):
        return {}, ""
    *pairs, suffix = stem.split("_")
    return dict(pair.split("-") for pair in pairs), suffix


def subject_and_session(name: str) -> tuple[str, str]:
    """Such as `sub-01` and `ses-2`, from a file's name, valid BIDS or not. Either may be empty."""
    subjects, sessions = (re.findall(rf"(?:^|_)({key}-[^_.]+)", name) for key in ("sub", "ses"))
    return subjects[-1] if subjects else "", sessions[-1] if sessions else ""
