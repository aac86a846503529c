"""Giving each case a folder of its own that stays its own."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.cases import Case, content_digest
from BrainPrepLib.study.records import candidates

_RESERVED = {"summary.csv", "report.html", "reviews.sqlite", "reviews.csv", "failures.json"}


def _safe(name: str) -> str:
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name).lstrip(".").rstrip(". ")
    name = os.fsencode(name)[:180].decode(errors="ignore") or "case"
    return f"{name}_" if re.fullmatch(r"(?i)con|prn|aux|nul|com\d|lpt\d", name) else name


def _fold(name: str) -> str:
    """Equal for names that some file system takes for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def assign_folders(cases: Sequence[Case], out: Path, claims: Mapping[str, dict[str, Any]]) -> list[Case]:
    """Rename cases so that no two share a folder, and each keeps the one it had.

    `claims` gives, by folder, the input that has results or ratings there, as `describe_case`
    puts it, and its `digest` if that is known.
    """
    keys = [case.scene_key or str(case.path) for case in cases]
    owners: dict[str, str] = {}
    for rank in (0, 1):  # the relative path first: a copy of a study must not point at the original
        spoken_for = set(owners.values())
        wanted = set(keys) - owners.keys()
        for name, claim in claims.items():
            key = claim.get("scene") or candidates(claim, out)[rank]
            if name not in spoken_for and key in wanted:
                owners.setdefault(key, name)
    orphans = _orphans(claims, set(owners.values()), out) if len(owners) < len(cases) else {}

    present = os.listdir(out) if out.is_dir() else []
    occupied = (name for name in present if name in claims or not (out / name).is_dir() or os.listdir(out / name))
    taken = {_fold(name) for name in (*occupied, *claims, *_RESERVED)}
    counts = Counter(_fold(case.name) for case in cases)
    named = []
    for case, key in zip(cases, keys, strict=True):
        name = owners.get(key) or _adopt(case, orphans) or _fresh(case, taken, shared=counts[_fold(case.name)] > 1)
        taken.add(_fold(name))
        named.append(replace(case, name=name))
    return named


def _orphans(claims: Mapping[str, dict[str, Any]], owned: set[str], out: Path) -> dict[str, dict[str, str]]:
    """Folders whose input is gone, by that input's file name and digest: it may have moved."""
    orphans: dict[str, dict[str, str]] = {}
    for name, claim in claims.items():
        if name not in owned and "absolute" in claim and not any(map(os.path.exists, candidates(claim, out))):
            orphans.setdefault(Path(claim["relative"]).name, {})[claim.get("digest", "")] = name
    return orphans


def _adopt(case: Case, orphans: dict[str, dict[str, str]]) -> str | None:
    if case.path is None or case.path.name not in orphans:
        return None
    try:
        return orphans[case.path.name].pop(content_digest(case.path), None)
    except InputError:
        return None


def _fresh(case: Case, taken: set[str], *, shared: bool) -> str:
    """The input's name; with the nearest telling folder before it if others share it; else numbered."""
    name = _safe(case.name)
    if shared and case.path is not None:
        parents = [part for part in case.path.parent.parts[1:] if part not in (case.name, "anat", "mri")]
        name = _safe(f"{parents[-1]}_{case.name}") if parents else name
    unique, number = name, 1
    while _fold(unique) in taken:
        number += 1
        unique = f"{name}_{number}"
    return unique
