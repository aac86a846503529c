"""Taking a colleague's decisions and edits back from their copy of a study.

A merge adds the rows that are not here yet, and judges none of them. The ledger then decides which ratings count, as
it does for any other. The copy is only read.
"""

import json
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.outputs import MASK
from BrainPrepLib.study.exchange import manifest, offers
from BrainPrepLib.study.exchange.anonymise.key import Key
from BrainPrepLib.study.exchange.history import History, Rows, authors_and_steps, linked
from BrainPrepLib.study.exchange.manifest import Manifest
from BrainPrepLib.study.exchange.uncounted import about_uncounted
from BrainPrepLib.study.inputs import input_paths
from BrainPrepLib.study.report.wording import counted, joined
from BrainPrepLib.study.review import database
from BrainPrepLib.study.review.database import Decision, Lineage, Review, Reviews, Transaction
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.review.worklist import is_output, summarise
from BrainPrepLib.study.storage import bids, integrity
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.study.storage.records import Record, all_records


@dataclass(frozen=True)
class _Study:
    """What a folder holds. Reading it upgrades nothing, so a colleague can go on with an earlier release."""

    out: Path
    records: dict[str, Record]
    claims: dict[str, input_paths.Described]
    """Each case's input with its digest, which is known even while the result of a reviewed case is away."""
    rows: Rows
    lineage: Lineage
    readers: set[str]
    manifest: Manifest

    @classmethod
    def read(cls, out: Path) -> "_Study":
        records = dict(all_records(out))
        with Reviews(out).open() as transaction:
            claims = {name: claim for name, claim in transaction.claims().items() if claim.get("digest")}
            said = transaction.history(), transaction.lineage(), transaction.readers()
        claims |= {name: record.input | {"digest": record.sha256["input"]} for name, record in records.items()}
        return cls(out, records, claims, *said, Manifest.read(out))

    @property
    def scans(self) -> dict[str, str]:
        """By the case's name, the digest that its scan has in the study from which all copies stem."""
        return {name: self.manifest.original(claim["digest"]) for name, claim in sorted(self.claims.items())}


def needs_key(out: Path, other: Path) -> bool:
    """Two copies that were anonymised with one key can be merged without it."""
    ours, theirs = (Manifest.read(bids.cases_folder(folder)).is_anonymised for folder in (out, other))
    return theirs and not ours


def merge(out: Path, other: Path, key: Path | None = None) -> str:
    """The outcome is the same in whatever order copies are merged, and however often. Gives a few sentences."""
    for folder in (folder for folder in (out, other) if not is_output(folder)):
        raise InputError(f"{folder}: there are no results here; give a study's folder")
    theirs, cases = _Study.read(bids.cases_folder(other.absolute())), bids.cases_folder(out.absolute())
    if key is None and needs_key(out, other):
        raise InputError(f"{other}: this copy is anonymised; give the key that was written with it, with --key")
    if key is not None and not theirs.manifest.is_anonymised:
        raise InputError(f"{other}: it is not anonymised, or its {manifest.FILE} is lost; restore that, or give no key")
    scans = theirs.scans
    sources = {name: (name, scan) for name, scan in scans.items()} if key is None else Key.read(key).sources_of(scans)
    with locked(cases):
        ours = _Study.read(cases)
        names = _matches(ours, sources)
        history, before = _colleagues_history(ours, theirs, names), offers.list_offers(cases)
        offered, unread = _bring_offers(ours, theirs, names, history)
        rows = [(names[name], row) for name, row in (*history.rows, *offered) if name in names]
        with Reviews(cases).open(write=True) as transaction:
            added = _add(transaction, ours, theirs, History(rows, history.lineage))
    items = {item.case.name: item for item in summarise(out)}
    said = _about_rows(cases, added, {name: item.review for name, item in items.items()})
    said += about_uncounted(cases, _stored_rows(cases, {(name, row.uid) for name, row in rows}), items)
    if new := {offer.id for offer in offers.list_offers(cases)} - {offer.id for offer in before}:
        edits = counted(len(new), "edited mask or lesion is", "edited masks or lesions are")
        said.append(f"{edits} offered beside yours, which are unchanged.")
    if unread:
        said.append(f"Files of {', '.join(unread)} are missing in the copy; merge again when they are back.")
    if strangers := {name for name, _ in history.rows} - names.keys():
        which = joined(sorted(sources[name][0] if name in sources else name for name in strangers))
        left_out = counted(len(strangers), "reviewed case was", "reviewed cases were")
        said.append(f"{left_out} left out, for having no result here: {which}. Merge again when you have one.")
    return " ".join(said)


def _matches(ours: _Study, theirs: Mapping[str, tuple[str, str]]) -> dict[str, str]:
    """Our name for each of their cases, from the name that it is likely to have here and its scan's digest."""
    scans = ours.scans
    by_scan = {scan: name for name, scan in scans.items()}
    return {
        name: likely if scans.get(likely) == scan else by_scan[scan]
        for name, (likely, scan) in theirs.items()
        if scan in by_scan
    }


def _colleagues_history(ours: _Study, theirs: _Study, names: Mapping[str, str]) -> History:
    """The rows of the copy that can be merged and were not made here. They have the copy's names of cases."""
    passed_over, continued = _rows_of_earlier_releases(ours, theirs, names)
    own = {row.uid for _, row in ours.rows if row.step is None and row.uid}
    passed_over |= {row.id for _, row in theirs.rows if row.uid in own}
    own |= {row.uid for _, row in theirs.rows if row.id in passed_over and row.uid}
    history = linked(theirs.rows, theirs.lineage, passed_over=passed_over, continued=continued)
    rows = [(name, row) for name, row in history.rows if row.uid and row.origin not in own]
    return History(rows, {uid: link for uid, link in history.lineage.items() if uid not in own})


def _rows_of_earlier_releases(
    ours: _Study, theirs: _Study, names: Mapping[str, str]
) -> tuple[set[int], dict[str, str]]:
    """The ids of the copy's rows that are here without a `uid`, and so are known only by what they say.

    Also gives, by a colleague's name, the one under which an earlier release has merged such rows. That release put
    the folder's name after it, if a reader of the same name had opened this study.
    """
    here: dict[tuple[object, ...], list[str]] = defaultdict(list)
    for name, row in ours.rows:
        if row.uid is None:
            here[name, row.field, row.value, row.time, row.result].append(row.reviewer)
    known, continued = set(), {}
    for name, row in theirs.rows:
        result = row.result and theirs.manifest.original(row.result)
        if not (readers := here.get((names.get(name), row.field, row.value, row.time, result))):
            continue
        login = theirs.lineage.get(row.origin or "", (None, row.reviewer))[1]
        renamed = (each for each in readers if re.fullmatch(rf"{re.escape(login)} \(.+\)", each))
        if (reader := login if login in readers else next(renamed, None)) is not None:
            readers.remove(reader)
            known.add(row.id)
            if row.step is None and (reader != login or login in theirs.readers - ours.readers):
                continued[login] = reader
    return known, continued


def _bring_offers(ours: _Study, theirs: _Study, names: Mapping[str, str], history: History) -> tuple[Rows, list[str]]:
    """Copy the colleagues' edits here. Gives their rows, and the cases whose files are away in the copy."""
    changes: dict[str, list[Decision]] = defaultdict(list)
    for name, row in history.rows:
        if row.field == database.REPLACED:
            changes[name].append(row)
        elif row.field == database.OFFER and name in names and (said := json.loads(row.value))["digest"]:
            source = offers.path_of(theirs.out, name, said["kind"], said["digest"])
            _copy_offer(source, offers.path_of(ours.out, names[name], said["kind"], said["digest"]))
    rows, unread = [], []
    for name in names:
        record, case = theirs.records.get(name), input_paths.case_from(name, theirs.claims[name], theirs.out)
        if not (changes[name] or (record and offers.may_be_edited_outside(theirs.out, case, record))):
            continue
        state = State(record, integrity.inspect(case, theirs.out / name, record, quickly=True), Review())
        found = offers.edits_in(theirs.out, case, state)
        if changes[name] and len(found) < len(offers.KINDS):
            unread.append(name)
        for kind, image in found.items():
            is_outside = state.on_disk.mask_edited if kind == MASK.role else state.on_disk.lesion_edited
            if not (changes[name] or is_outside):
                continue
            digest = "" if image is None else offers.digest_of(image)
            path = offers.path_of(ours.out, names[name], kind, digest)
            if image is not None and not path.exists():
                came_with_it = theirs.manifest.edits.get(name, ())
                if digest in came_with_it or digest in offers.own_digests(ours.out / names[name], kind):
                    digest = ""
                else:
                    offers.keep(path, image)
            if not is_outside:
                logins = [history.lineage[row.origin or ""][1] for row in changes[name]]
                rows.append((name, offers.row_for(kind, digest, changes[name], set(logins) - {logins[-1]})))
            elif digest:
                rows.append((name, offers.row_for(kind, digest, (), ())))
    return rows, unread


def _copy_offer(source: Path, target: Path) -> None:
    """One that the colleague has merged from a further copy."""
    if source.exists() and not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)


def _add(transaction: Transaction, ours: _Study, theirs: _Study, history: History) -> set[tuple[str, str | None]]:
    """Add those rows that are new, whose cases have our names. Gives the case and the `uid` of each."""
    lineage = history.lineage | ours.lineage
    places = authors_and_steps(lineage)
    transaction.extend_lineage(history.lineage)
    for _, row in ours.rows:
        place = places.get(row.origin or "")
        if row.author is not None and place is not None and place != (row.author, row.step):
            transaction.reassign(row, *place)
    known, added = {(name, row.uid) for name, row in ours.rows}, set()
    as_here = {original: digest for digest, original in ours.manifest.originals.items()}

    def translated(digest: str) -> str:
        original = theirs.manifest.original(digest)
        return as_here.get(original, original)

    for name, row in history.rows:
        if row.field == database.REPLACED or (name, row.uid) in known:  # it was the copy's result that was replaced
            continue
        row = row._replace(result=translated(row.result or ""))
        if row.field == database.FINDING and "scans" in (said := json.loads(row.value)):
            row = row._replace(value=json.dumps(said | {"scans": translated(said["scans"])}))
        if (origin := row.origin or "") in places:
            row = row._replace(reviewer=lineage[origin][1], author=places[origin][0], step=places[origin][1])
        transaction.repeat(name, row)
        known.add((name, row.uid))
        added.add((name, row.uid))
    for name in {name for name, _ in added}:
        transaction.claim(name, ours.claims[name])
    return added


def _new_ratings(added: set[tuple[str, str | None]], reviews: Mapping[str, Review]) -> Iterator[str]:
    for name, review in reviews.items():
        for fate in ("ratings", "suspended", "withdrawn"):
            yield from (fate for rating in getattr(review, fate).values() if (name, rating.uid) in added)


def _stored_rows(out: Path, wanted: set[tuple[str, str | None]]) -> Rows:
    with Reviews(out).open() as transaction:
        return [(name, row) for name, row in transaction.history() if (name, row.uid) in wanted]


def _about_rows(out: Path, added: set[tuple[str, str | None]], reviews: Mapping[str, Review]) -> list[str]:
    with Reviews(out).open() as transaction:
        lineage = transaction.lineage()
    rows = [row for _, row in _stored_rows(out, added)]
    fates, fields = Counter(_new_ratings(added, reviews)), Counter(row.field for row in rows)
    further = (
        (fates["suspended"], "more is", "more are", "suspended until missing files are back"),
        (fates["withdrawn"], "more is", "more are", "kept as withdrawn (of another result, or withdrawn in the copy)"),
        (fields[database.COMMENT], "comment was", "comments were", "merged"),
        (fields[database.FINDING], "decision on a changed lesion was", "decisions on changed lesions were", "merged"),
        (fields[database.DEFACING], "verdict on a defaced scan was", "verdicts on defaced scans were", "merged"),
    )
    logins = {row.reviewer: lineage[row.origin or ""][1] for row in rows if row.author}
    return [
        f"{counted(fates['ratings'], 'new rating was', 'new ratings were')} merged.",
        *(f"{counted(count, one, several)} {rest}." for count, one, several, rest in further if count),
        *(
            f"Another “{login}” has reviewed this study too, so the one of this copy is filed as “{name}”."
            for name, login in sorted(logins.items())
            if name != login
        ),
    ]
