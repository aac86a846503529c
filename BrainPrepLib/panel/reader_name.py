"""Keeping the reader's name from one start of the program to the next."""

from BrainPrepLib.panel.binding import qt

_KEY = "BrainPrep/Reader"


def recall() -> str:
    return str(qt.QSettings().value(_KEY) or "")


def remember(name: str) -> None:
    qt.QSettings().setValue(_KEY, name)
