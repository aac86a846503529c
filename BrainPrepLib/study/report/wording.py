"""Counts and lists as they stand in a sentence."""

from collections.abc import Iterable

_MOST_NAMED = 5


def counted(number: int, one: str, several: str = "") -> str:
    """Such as "1 scan" and "2 scans". `several` is the plural, if that takes more than an s."""
    return f"{number} {one if number == 1 else several or one + 's'}"


def joined(parts: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    words = list(parts)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def listed(names: Iterable[str]) -> str:
    """Sorted, and such as "a, b, c, d, e and 3 more" if they are many."""
    every = sorted(set(names))
    return joined([*every[:_MOST_NAMED], *([f"{len(every) - _MOST_NAMED} more"] if every[_MOST_NAMED:] else [])])
