"""`patient_keys.json`: keyed hashes by which a later scan finds its patient. It is never exported.

No identifier and no date is in it as such. A scan's time is shifted by an amount that only its patient's ID gives.
"""

import hmac
import json
import secrets
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.tags import Tags
from BrainPrepLib.study.visits.labels import fold, loosely
from BrainPrepLib.study.visits.metadata import HEADER, VisitMetadata, from_header, is_placeholder, names_a_study

FILE = "patient_keys.json"
_FORMAT = 1


@dataclass(frozen=True)
class SeriesKeys:
    """What the header does not give is empty."""

    identities: dict[str, int | None]
    """The hash of each of `VisitMetadata.identities`, with the scan's time as that identity shifts it."""
    visit: str
    issuer: str = ""
    birth_date: str = ""
    name: str = ""
    similar: tuple[str, ...] = ()
    """Scans that share one of these may be of one patient, though their IDs differ."""
    has_patient_id: bool = False
    label: str = ""
    """That one of `identities` which stands for the label that the user gave its patient."""
    sex: str = ""
    has_header: bool = False


def label_identity(label: str) -> str:
    return f"label:{fold(label)}"


class PatientKeys:
    def __init__(self, secret: bytes | None = None) -> None:
        self._secret = secret or secrets.token_bytes(32)
        self.series: dict[str, SeriesKeys] = {}
        """By the cases' names. A series' patient is the one that `visits.json` gives it, so corrections hold."""

    @classmethod
    def read(cls, out: Path) -> "PatientKeys":
        path = out / FILE
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] > _FORMAT:
                raise InputError(f"{path}: these keys have format {stored['format']}; update BrainPrep to use them")
            keys = cls(bytes.fromhex(stored["secret"]))
            keys.series = {name: SeriesKeys(**each) for name, each in stored["series"].items()}
        except (FileNotFoundError, NotADirectoryError):
            return cls()
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            remedy = "restore it, or remove it to have it made again from the scans that are at hand"
            raise InputError(f"{path}: damaged or unreadable; {remedy}") from error
        return keys

    def write(self, out: Path) -> None:
        stored = {"format": _FORMAT, "secret": self._secret.hex(), "series": self.series}
        with replacing(out / FILE) as temporary:
            temporary.write_text(json.dumps(stored, default=vars))

    def hashed(self, *texts: str) -> str:
        """Empty if the last of the texts is."""
        message = "\0".join(texts).encode(errors="backslashreplace")
        return hmac.digest(self._secret, message, "sha256")[:12].hex() if texts[-1] else ""

    def _shift(self, identity: str) -> int:
        return int(self.hashed("time", identity), 16) % 10**12

    def add(self, name: str, keys: SeriesKeys) -> None:
        """A series that is known already keeps what it has, and gains the identities of the place it has moved to."""
        old = self.series.get(name)
        self.series[name] = keys if old is None else replace(old, identities=keys.identities | old.identities)

    def keys_of(self, metadata: VisitMetadata, label: str = "") -> SeriesKeys:
        """`label` is the one that the user has given its patient."""
        labelled = [label_identity(label)] if label else []
        seconds = None if metadata.when is None else round((metadata.when - datetime.min).total_seconds())
        identities = {
            self.hashed(each): None if seconds is None else seconds + self._shift(each)
            for each in (*metadata.identities, *labelled)
        }
        label = self.hashed(*labelled) if labelled else ""
        if metadata.evidence != HEADER:
            return SeriesKeys(identities, self.hashed("visit", metadata.visit_key, metadata.identities[0]), label=label)
        tags, visit = metadata.tags, self.hashed("visit", metadata.visit_key)
        name = "" if is_placeholder(tags.patient_name) else " ".join(sorted(map(loosely, tags.patient_name.split())))
        similar = (
            self.hashed("ID", loosely(tags.patient_id) if metadata.has_patient_id else ""),
            self.hashed("name and birth", name, tags.birth_date if name else ""),
        )
        details = (fold(tags.issuer), tags.birth_date, name, tags.sex)
        issuer, birth_date, name, sex = (self.hashed(metadata.identities[0], text) for text in details)
        hints = tuple(filter(None, similar))
        return SeriesKeys(identities, visit, issuer, birth_date, name, hints, metadata.has_patient_id, label, sex, True)

    def is_of_another_study(self, name: str, tags: Tags) -> bool:
        """Whether this header is of another patient or another visit than the known series of that name."""
        known = self.series.get(name)
        if known is None or not known.has_header or not names_a_study(tags):
            return False
        now = self.keys_of(from_header(tags))
        return now.visit != known.visit or now.identities.keys().isdisjoint(known.identities)

    def time_of(self, name: str, identity: str) -> datetime | None:
        """When a known series was scanned, if it has this identity."""
        shifted = self.series[name].identities.get(self.hashed(identity)) if name in self.series else None
        return None if shifted is None else datetime.min + timedelta(seconds=shifted - self._shift(identity))
