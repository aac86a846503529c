"""Counts and lists as they stand in a sentence."""

from collections.abc import Iterable


def counted(number: int, one: str, several: str = "") -> str:
    """Such as "1 scan" and "2 scans". `several` is the plural, if that takes more than an s."""
    return f"{number} {one if number == 1 else several or one + 's'}"


def joined(parts: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    words = list(parts)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
