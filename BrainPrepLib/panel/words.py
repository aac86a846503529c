"""Slicer's translation, where there is one. Call `_` on a literal, then `.format`, so that Qt's tools find it."""

from collections.abc import Callable

_: Callable[[str], str]
try:
    from slicer.i18n import tr as _  # type: ignore[no-redef]
except ImportError:
    _ = str

__all__ = ["_"]
