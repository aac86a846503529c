"""A colleague's masks and lesions, which a merge keeps beside the owner's. Nothing here changes a result."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from BrainPrepLib import scratch
from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.resample import resample
from BrainPrepLib.imaging.volume import Grid, Patch
from BrainPrepLib.methods.core.outputs import BY_ROLE, DRAWN_LESION, LESION, MASK
from BrainPrepLib.study.inputs import digests
from BrainPrepLib.study.inputs.cases import Case
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Reviews
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.storage import edits, integrity
from BrainPrepLib.study.storage.copies import keep_copy
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.storage.store import read_mask
from BrainPrepLib.study.visits import links

OPEN, TAKEN, LEFT = "open", "taken", "left"
KINDS = (MASK.role, LESION.role)
_FOLDER = "sourcedata/offers"
_NO_LESION = digests.text_digest("no lesion")


@dataclass(frozen=True)
class Offer:
    case: str
    kind: str
    """One of `KINDS`. A lesion is the one of this very series, and is empty if the colleague has erased it."""
    digest: str
    readers: tuple[str, ...]
    """Who changed this case in the copy. It is empty if the file was edited in another program."""
    time: str
    """By the colleague's clock. It is empty if that is not known."""
    verdict: str
    path: Path

    @property
    def id(self) -> str:
        """For the command line."""
        return digests.text_digest(self.case, self.kind, self.digest)[:8]

    @property
    def made_by(self) -> str:
        return " and ".join(self.readers) or "someone who used another program"

    def load(self) -> Patch:
        """0 and 1, on the scan's grid."""
        return read_mask(self.path)

    def load_on(self, grid: Grid) -> Patch:
        """`grid` is that of the result on screen."""
        image = self.load()
        if image.grid.distance_to(grid) > 1:
            raise InputError(f"{self.path} does not lie on its scan; if the scan has been moved, move it back")
        return image.following(grid) if image.grid.matches(grid) else Patch.of(resample(image.whole(), grid, order=0))


def path_of(out: Path, case: str, kind: str, digest: str) -> Path:
    return out / _FOLDER / case / f"{kind}-{digest[:12]}.nii.gz"


def list_offers(out: Path, case: str | None = None) -> list[Offer]:
    """Each colleague's latest edits of one case, or of all. `out` is `Worklist.out`. No image is read."""
    with Reviews(out).open() as transaction:
        rows = [each for each in transaction.history(case) if each[1].field in (database.OFFER, database.VERDICT)]
    latest: dict[tuple[str, str, str], int] = {}
    verdicts, offered = {}, []
    for name, row in rows:
        said = json.loads(row.value)
        if row.field == database.VERDICT:
            verdicts[name, said["kind"], said["digest"]] = said["verdict"]
        else:
            offered.append((name, row, said))
            by = name, said["kind"], row.reviewer
            latest[by] = max(latest.get(by, 0), row.step or 0)
    made: dict[tuple[str, str, str], tuple[set[str], str]] = {}
    for name, row, said in offered:
        if said["digest"] and (row.step or 0) == latest[name, said["kind"], row.reviewer]:
            readers, time = made.get(key := (name, said["kind"], said["digest"]), (set(), ""))
            made[key] = readers | {row.reviewer, *said["others"]} - {""}, max(time, row.time)
    return [
        Offer(*key, tuple(sorted(readers)), time, verdicts.get(key, OPEN), path_of(out, *key))
        for key, (readers, time) in sorted(made.items())
    ]


def offers_for(out: Path, cases: Iterable[str]) -> list[Offer]:
    """It does not open the reviews for a case that has never had an offer."""
    return [offer for case in cases if (out / _FOLDER / case).exists() for offer in list_offers(out, case)]


def mark(out: Path, offer: Offer, verdict: str, reader: str) -> None:
    """Record that an offer was `TAKEN` or `LEFT`, or is `OPEN` again. Its file stays in any case."""
    value = json.dumps({"kind": offer.kind, "digest": offer.digest, "verdict": verdict})
    with locked(out), Reviews(out).open(write=True) as transaction:
        transaction.add(offer.case, database.VERDICT, value, reader, "")


def digest_of(image: Patch) -> str:
    """Of its voxels alone, since an export may write the file anew."""
    return digests.voxel_digest(image.whole().data) if image.data.any() else _NO_LESION


def may_be_edited_outside(out: Path, case: Case, record: Record) -> bool:
    """A quick look, which reads neither the scan nor the large images."""
    paths = {name: out / case.name / name for name in (LESION.file, DRAWN_LESION.file) if name in record.files}
    paths[MASK.file] = integrity.mask_file(case, out / case.name, record)
    return any(digests.file_digest(path) != record.files[name] for name, path in paths.items())


def edits_in(out: Path, case: Case, state: State) -> dict[str, Patch | None]:
    """By kind, what readers have made of a case. It is None if they have not changed that, and absent if it is away."""
    folder, record, found = out / case.name, state.record, dict[str, Patch | None]()
    if record is None or MASK.file in state.away:
        return found
    found[MASK.role] = edits.stored_mask(case, folder, record) if state.edited else None
    was_erased = record.own_lesion is None and any(folder.glob(f"old-*{record.own_lesion_file}"))
    if not (state.lesion_drawn or was_erased):
        found[LESION.role] = None
    elif record.own_lesion_file not in state.away:
        with suppress(InputError):  # a file of another series is away
            found[LESION.role] = _drawn_lesion(out, case, state, record)
    return found


def _drawn_lesion(out: Path, case: Case, state: State, record: Record) -> Patch:
    is_mixed = LESION.file in state.on_disk.altered  # it may also hold the lesions of the visit's other series
    taken = links.dependencies_for(out, case.name, lambda: record.sha256["input"]) if is_mixed else None
    if (lesion := edits.own_lesion(out / case.name, state, taken)) is not None:
        return lesion
    mask = read_mask(out / case.name / MASK.file)
    return mask.with_data(np.zeros_like(mask.data))


def own_digests(folder: Path, kind: str) -> Iterator[str]:
    """Of the case's mask or lesion, and of the copies that were kept of earlier ones."""
    names = [MASK.file] if kind == MASK.role else [LESION.file, DRAWN_LESION.file]
    if kind == LESION.role and not any((folder / name).exists() for name in names):
        yield _NO_LESION
    for name in names:
        for path in (folder / name, *folder.glob(f"old-*{name}")):
            with suppress(InputError):
                yield digest_of(read_mask(path))


def keep(path: Path, image: Patch) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        write_nifti(temporary, image)


def keep_own(folder: Path, kind: str, image: Patch) -> None:
    """Keep a copy of the mask or lesion on screen in its case's folder, before an offer replaces it."""
    with scratch.folder() as temporary:
        write_nifti(path := temporary / BY_ROLE[kind].file, image)
        keep_copy(path, folder)


def row_for(kind: str, digest: str, changes: Sequence[Decision], others: Collection[str]) -> Decision:
    """`changes` are the rows in which colleagues replaced the result. An empty digest ends an earlier offer."""
    value = json.dumps({"kind": kind, "digest": digest, "others": sorted(others)})
    if not changes:
        return Decision(0, database.OFFER, value, "", "", "", digests.text_digest(kind, digest), "", 0)
    return changes[-1]._replace(field=database.OFFER, value=value, uid=f"{changes[-1].uid}/{kind}/{digest}")
