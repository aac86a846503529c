"""Keeping what a method's networks have found, so that a series can follow an edit without running them again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Volume

if TYPE_CHECKING:
    from BrainPrepLib.methods.core.compose import Finding

Analyse = Callable[[Scan], "Finding"]
_NO_SCAN = Scan(Volume(np.zeros((1, 1, 1), np.float32), np.eye(4)))


class FindingCache:
    """The latest findings, without their scans, which take far more memory and are quick to read again."""

    def __init__(self, size: int) -> None:
        self._size, self._findings = size, OrderedDict[Hashable, "Finding"]()

    def around(self, key: Hashable, analyse: Analyse) -> Analyse:
        """`key` stands for the scan's files and the settings. Its lesion is taken into account here."""

        def cached(scan: Scan) -> "Finding":
            lesion = scan.lesion and (repr(scan.lesion.box), scan.lesion.data.tobytes())
            if (found := self._findings.pop((key, lesion), None)) is None:
                found = analyse(scan)
                if found.scan is not scan or found.own_images is not None:  # it holds images of the scan's size
                    return found
            self._findings[key, lesion] = replace(found, scan=_NO_SCAN, measured=[], derived={})
            while len(self._findings) > self._size:
                self._findings.popitem(last=False)
            return replace(found, scan=scan, measured=[], derived={})

        return cached
