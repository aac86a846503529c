"""`export.json`: what a merge must know about how a copy was made."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from BrainPrepLib.errors import InputError

FILE = "export.json"
_FORMAT = 1


@dataclass
class Manifest:
    is_anonymised: bool = False
    originals: dict[str, str] = field(default_factory=dict)
    """By the digest of a scan, a result or a comparison that was written anew: the one that it has in its own study."""
    edits: dict[str, list[str]] = field(default_factory=dict)
    """By case, the digests of an edited mask and lesion that came with the copy, and so are not the colleague's."""

    @classmethod
    def read(cls, out: Path) -> "Manifest":
        """An empty one for a study that is no copy, or that an earlier release has exported."""
        try:
            stored = json.loads((out / FILE).read_bytes())
            if (version := stored["format"]) > _FORMAT:
                raise InputError(f"{out / FILE}: this copy has format {version}; update BrainPrep to use it")
            return cls(bool(stored["is_anonymised"]), dict(stored["originals"]), dict(stored["edits"]))
        except FileNotFoundError:
            return cls()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{out / FILE}: damaged or unreadable; restore it from the copy that was sent") from error

    def write(self, out: Path) -> None:
        (out / FILE).write_text(json.dumps({"format": _FORMAT, **asdict(self)}, indent=1), encoding="ascii")

    def original(self, digest: str) -> str:
        return self.originals.get(digest, digest)
