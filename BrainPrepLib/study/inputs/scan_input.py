"""A scan as it is to be processed: its files or its parts in memory, its lesion, and what it takes from its visit."""

import os
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.masks import read_mask
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.user_masks import joined, with_lesion
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Dependencies
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case, load_scan
from BrainPrepLib.study.scoring import ROLES, References


@dataclass(frozen=True)
class Loaded:
    scan: Scan
    sha256: dict[str, str]
    """Of the very files that were read for it."""
    input_stamp: str


@dataclass(frozen=True)
class ScanInput:
    """A scan: in the case's files, pickled at `held`, or among `parts`."""

    case: Case
    held: Path | None = None
    lesion: Patch | None = None
    own_lesion: bool = True
    """If False, `lesion` stands in for any that the case names, even when it is None."""
    dependencies: Dependencies | None = None
    parts: Mapping[str, Scan] = field(default_factory=dict)
    """What a program has given in memory, by role. The scan's own role is "scan"."""
    part_digests: Mapping[str, str] = field(default_factory=dict)
    """Of those parts, except the scan."""

    @property
    def is_at_hand(self) -> bool:
        path = self.case.path
        return self.held is not None or "scan" in self.parts or (path is not None and os.path.lexists(path))

    @property
    def references(self) -> References:
        in_memory = {role: Patch.of(joined(self.parts[role])) for role in ROLES if role in self.parts}
        return {**self.case.companions, **in_memory}

    def with_lesion(self, lesion: Patch | None) -> "ScanInput":
        """A result's lesion may be given as it is: what that had from other series is not taken for this one's own."""
        borrowed = None if self.dependencies is None else self.dependencies.borrowed
        if lesion is not None and borrowed is not None and borrowed.grid.shape == lesion.grid.shape:
            own = lesion.whole()
            own.data[borrowed.box] &= 1 - borrowed.data
            lesion = Patch.of(own) if own.data.any() else None
        return self.with_own_lesion(lesion)

    def with_own_lesion(self, lesion: Patch | None) -> "ScanInput":
        """With this lesion in place of any that the case names."""
        names_one = "lesion" in self.case.companions or "lesion" in self.parts
        return replace(self, lesion=lesion, own_lesion=lesion is None and not names_one)

    @property
    def key(self) -> object:
        drawn = self.lesion and (self.lesion.box, digests.voxel_digest(self.lesion.data))
        return (
            self.held,
            self.case.key,
            digests.case_stamp(self.case),
            dict(self.part_digests),
            self.own_lesion,
            drawn,
            self.dependencies and self.dependencies.link.key,
        )

    def fingerprint(self, settings: Settings) -> dict[str, str]:
        """Digests of all that a result of it depends on, whether that is in files or in memory."""
        return digests.fingerprint(self.case, settings) | dict(self.part_digests)

    def lesion_digest(self) -> dict[str, str]:
        """The part of the fingerprint that is about the lesion. It is empty if the case names none."""
        if "lesion" in self.case.companions:
            return {"lesion": digests.content_digest(self.case.companions["lesion"])}
        return {role: digest for role, digest in self.part_digests.items() if role == "lesion"}

    def load(self, settings: Settings) -> Scan:
        case = self.case
        if self.held is not None:
            with self.held.open("rb") as file:
                scan: Scan = pickle.load(file)
        elif self.own_lesion:
            scan = load_scan(case, settings, self.parts)
        else:
            files = {role: path for role, path in case.companions.items() if role != "lesion"}
            parts = {role: part for role, part in self.parts.items() if role != "lesion"}
            scan = load_scan(replace(case, companions=files), settings, parts)
        if self.lesion is None:
            return scan
        return self._with_named_lesion(scan, self.lesion) or with_lesion(scan, self.lesion.part())

    def _with_named_lesion(self, scan: Scan, lesion: Patch) -> Scan | None:
        """While `lesion` is just the one that the case names, what is wrong with that one's header still holds."""
        with suppress(InputError):
            if (path := self.case.companions.get("lesion")) is not None:
                named = with_lesion(scan, read_mask(path, of_brain=False)[0])
                if named.lesion is not None and named.lesion.same_as(lesion):
                    return named
        return None

    def load_with_digests(self, settings: Settings) -> Loaded:
        with digests.unchanged(self.case):
            stamp = digests.settled_stamp(digests.input_files(self.case))
            return Loaded(self.load(settings), self.fingerprint(settings), stamp)
