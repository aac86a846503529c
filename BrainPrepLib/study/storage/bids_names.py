"""An input's place in BIDS, and the files that it inherits. The rules are the specification's own schema."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.formats.bids import parse_name
from BrainPrepLib.formats.files import split_extension
from BrainPrepLib.formats.search import is_bids
from BrainPrepLib.study.inputs.cases import Case


@dataclass(frozen=True)
class _Rules:
    order: list[str]
    entities: dict[tuple[str, str], set[str]]
    """Those that a name may have, by its folder and its suffix."""


@functools.cache
def _rules() -> _Rules:
    from bidsschematools.schema import load_schema

    schema = load_schema()
    short = {long: entity["name"] for long, entity in schema.objects.entities.items()}
    entities = {}
    for folder in ("func", "dwi", "anat"):
        for rule in (*schema.rules.files.raw[folder].values(), schema.rules.files.deriv.imaging[f"{folder}_mask"]):
            for suffix in rule["suffixes"] if ".nii.gz" in rule["extensions"] else ():
                entities[folder, suffix] = {short[name] for name in rule["entities"]} - {
                    "space",
                    "desc",
                    "res",
                    "label",
                }
    entities["func", "boldref"] = entities["func", "bold"]
    return _Rules([short[name] for name in schema.rules.entities], entities)


@dataclass(frozen=True)
class Name:
    entities: dict[str, str]
    suffix: str
    folder: str

    @classmethod
    def of(cls, case: Case) -> "Name":
        stem = "" if case.path is None else split_extension(case.path.name)[0]
        entities, suffix = parse_name(stem) if stem == case.name and "." not in stem else ({}, "")
        for folder, known in _rules().entities if "sub" in entities and suffix != "mask" else ():
            if known == suffix:
                return cls(({"task": "unknown"} if folder == "func" else {}) | entities, suffix, folder)
        # Other characters become their codes, so that distinct names stay distinct.
        return cls({"sub": re.sub(r"[^a-zA-Z0-9]", lambda found: f"x{ord(found[0]):x}", case.name)}, "T1w", "anat")

    def split(self, suffix: str) -> tuple[list[str], str]:
        """The entities that a file of this suffix may have; and a word for its description, of all the others."""
        rules = _rules()
        allowed = rules.entities[self.folder, self.suffix if suffix == self.suffix else "mask"]
        kept = [f"{key}-{self.entities[key]}" for key in rules.order if key in self.entities and key in allowed]
        rest = ((key, value) for key, value in self.entities.items() if key not in allowed)
        return kept, "".join(f"{'' if key == 'desc' else key.title()}{value.title()}" for key, value in rest)

    def path(self, root: Path, pairs: list[str], ending: str) -> Path:
        levels = [pair for pair in pairs if pair.startswith(("sub-", "ses-"))]
        return root.joinpath(*levels, self.folder, "_".join([*pairs, ending]))


def inherited(path: Path, extension: str) -> Iterator[Path]:
    """The files that apply to a scan, the nearest last: beside it, and above it up to the top of its data set."""
    (entities, suffix), above = parse_name(path.name), path.parents[:4]
    top = next((n for n, folder in enumerate(above) if is_bids(folder)), 0)
    for folder in above[top::-1] if "sub" in entities else ():
        named = ((parse_name(each.name), each) for each in sorted(folder.glob(f"*{suffix}{extension}")))
        applying = [(len(own), each) for (own, its), each in named if its == suffix and own.items() <= entities.items()]
        yield from (each for _, each in sorted(applying))
    if "sub" not in entities and (beside := path.with_name(split_extension(path.name)[0] + extension)).is_file():
        yield beside
