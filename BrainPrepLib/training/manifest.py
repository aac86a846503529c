"""The table of scans to train on."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.search import find_images
from BrainPrepLib.formats.tables import read_table


class NothingToTrainError(InputError):
    """The network has no such part, or the manifest no data for it."""


@dataclass(frozen=True)
class Entry:
    file: Path
    reference: Path | None
    split: str
    contrast: str
    subject: str = ""

    @property
    def is_label_map(self) -> bool:
        """A whole-head label map with no image, from which images are synthesised."""
        return self.contrast.lower() == "labels"

    @property
    def is_rodent(self) -> bool:
        return re.search(r"\b(mouse|rat)\b", self.contrast, re.IGNORECASE) is not None

    def cache_name(self, *recipe: object) -> str:
        """For what `recipe` makes from the entry. It changes when the scan or its reference does."""
        sources = [path for path in (self.file, self.reference) if path is not None]
        stamps = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in sources if p.exists()]
        return hashlib.sha256(repr((*recipe, sources, stamps)).encode()).hexdigest()[:20]


def read_manifest(path: Path) -> list[Entry]:
    """Every row; one with no split is for training. A folder gives its scans, every tenth for validation."""
    if path.is_dir():
        files = find_images(path)
        return [Entry(file, None, "val" if index % 10 == 9 else "train", "") for index, file in enumerate(files)]
    entries = []
    for row in read_table(path):
        split = row.text("split").lower() or "train"
        if split not in ("train", "val", "test", "template"):
            raise row.error(f"the split is {split!r}; use train, val or test")
        entries.append(Entry(row.file, row.path("reference"), split, row.text("contrast"), row.text("subject")))
    return entries


def split(entries: Sequence[Entry], path: Path, wanted: str) -> tuple[list[Entry], list[Entry]]:
    """Training and validation entries. `wanted` says, for the error, what the caller kept."""
    training, validation = ([entry for entry in entries if entry.split == name] for name in ("train", "val"))
    if not training:
        raise NothingToTrainError(f"{path}: there is nothing to train on; this method needs {wanted}")
    if not validation:
        from tqdm import tqdm  # not at the top: `brainprep check` must run without it

        tqdm.write("No row has the split 'val', so the best weights are chosen on training scans.")
    return training, validation or training
