"""What is kept, recomputed or refused, as a table. No file is read."""

import itertools
from dataclasses import replace

import pytest

from BrainPrepLib import __version__
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.dependencies import Link
from BrainPrepLib.study.review.database import Rating, Review
from BrainPrepLib.study.review.ledger import State
from BrainPrepLib.study.run.plan import (
    OTHER_LESION,
    Action,
    Author,
    LesionFrom,
    MaskFrom,
    Plan,
    Purpose,
    Reason,
    Request,
    Stored,
    plan,
    still_holds,
)
from BrainPrepLib.study.storage.integrity import CHANGED, MISSING, OnDisk
from BrainPrepLib.study.storage.records import Record
from BrainPrepLib.study.visits.links import OUT_OF_DATE

RUN, SAVE, OVERWRITE, UPDATE, OPEN, REDO, SHARE_EDIT, SHARE_OUTSIDE_EDIT = Purpose
SERIES = Link(False, "T1", "taken", "mask", scans="both scans", to_base=[[1.0]], shares_mask=True)
RECORD = Record(
    method="npp",
    options=dict(Settings().options),
    sha256={"input": "scan"},
    files={"mask.nii.gz": "mask"},
    versions={"brainprep": __version__},
    edited=False,
    **dict.fromkeys(("paths", "metrics", "measures", "input"), None),
    **dict.fromkeys(("status", "flags", "notes", "to_template", "weights_sha256", "device", "seconds"), None),
)


def facts(situation, purpose):
    """From a situation in words, which are separated by commas."""
    words = set(filter(None, situation.split(", ")))

    def has(word):
        found = word in words
        words.discard(word)
        return found

    link = wanted = SERIES if has("series") else None
    if has("anchor was edited"):
        link = wanted = replace(link, mask_edited=True)
    for word, change in {
        "anchor's mask changed": {"mask_identity": "new"},
        "anchor's scan replaced": {"identity": "new", "scans": "new", "mask_identity": "new"},
        "anchor made afresh": {"mask_identity": "new", "mask_edited": False},
        "another anchor": {"depends_on": "T2", "scans": "new"},
        "becomes the anchor": {"is_anchor": True, "depends_on": "", "mask_identity": ""},
        "anchor has no result": {"identity": "new", "scans": "", "mask_identity": "", "mask_edited": False},
    }.items():
        wanted = replace(wanted, **change) if has(word) else wanted
    wanted = SERIES if has("joins a visit") else Link(True) if has("gains a series") else wanted
    record = replace(RECORD, link=link, edited=has("edited"), lesion_drawn=has("painted"))
    record = replace(record, edit_unshared=has("unshared"))
    if has("made with a lesion"):
        record = replace(record, sha256=record.sha256 | {"lesion": "old"})
    if record.lesion_drawn or "lesion" in record.sha256:
        record = replace(record, files=record.files | {record.own_lesion_file: "lesion"})

    away = tuple(f"{name}.nii.gz" for name in ("mask", "brain") if has(f"{name} gone"))
    altered = tuple(f"{name}.nii.gz" for name in ("mask", "lesion") if has(f"{name} edited outside"))
    at_hand = not has("scan absent")
    scan = CHANGED if has("scan replaced") else MISSING if has("scan incomplete") or not at_hand else ""
    review = Review(chosen={"lam": 1.0} if has("tuned") else {})
    for value in filter(has, ("accept", "reject")):
        review.ratings["reader"] = Rating(value, "reader", "", "identity", 1)
    state = State(None if has("no result") else record, OnDisk("identity", scan, altered + away, away), review)
    stored = Stored(state, at_hand, wanted, wanted is not None, not (has("picture gone") or away), has("needed"))

    sha256 = {"input": "new" if scan else "scan"} | ({"lesion": "new"} if has("names a lesion") else {})
    request = Request(purpose, Settings(options={"lam": 3} if has("other settings") else {}), sha256)
    assert not words, f"unknown: {words}"
    return stored, request


def keep(reason, *flags):
    return Plan(Action.KEEP, reason, flags)


def refuse(reason):
    return Plan(Action.REFUSE, reason)


def follow(mask=MaskFrom.METHOD, lesion=LesionFrom.REQUEST, *, author=Author.NOBODY, share=False, unshared=False):
    return Plan(Action.RECOMPUTE, None, (), author, True, mask, lesion, share, unshared or share)


def by_reader(*edits, **more):
    return follow(*edits, author=Author.READER, **more)


AFRESH, CURRENT, REVIEWED = Plan(Action.RECOMPUTE), keep(Reason.UP_TO_DATE), keep(Reason.REVIEWED)
LEFT = keep(Reason.NOT_ASKED_FOR)
OWN, MERGED = MaskFrom.STORED, MaskFrom.STORED_AND_ANCHOR

TABLE = [
    (RUN, "no result", AFRESH),
    (RUN, "", CURRENT),
    (RUN, "accept", CURRENT),
    (RUN, "other settings", AFRESH),
    (RUN, "other settings, reject", AFRESH),
    (RUN, "other settings, accept", REVIEWED),
    (RUN, "other settings, tuned", REVIEWED),
    (RUN, "picture gone", AFRESH),
    (RUN, "made with a lesion", AFRESH),
    (RUN, "names a lesion", AFRESH),
    (RUN, "names a lesion, painted", REVIEWED),
    (RUN, "edited", REVIEWED),
    (RUN, "mask edited outside", REVIEWED),
    (RUN, "made with a lesion, lesion edited outside", REVIEWED),
    (RUN, "scan replaced", AFRESH),
    (RUN, "scan replaced, edited", refuse(Reason.SCAN_CHANGED)),
    (RUN, "scan replaced, painted", refuse(Reason.SCAN_CHANGED)),
    (RUN, "brain gone", AFRESH),
    (RUN, "brain gone, edited", refuse(Reason.FILES_MISSING)),
    (RUN, "series", CURRENT),
    (RUN, "series, anchor's mask changed", AFRESH),
    (RUN, "series, anchor's mask changed, accept", REVIEWED),
    (RUN, "series, anchor's mask changed, tuned, other settings", follow()),
    (RUN, "series, anchor's mask changed, edited", follow(MERGED)),
    (RUN, "series, anchor's mask changed, painted", follow(lesion=LesionFrom.STORED)),
    (RUN, "series, anchor's mask changed, painted, names a lesion", follow(lesion=LesionFrom.BOTH)),
    (RUN, "series, anchor's mask changed, edited, made with a lesion, names a lesion", follow(MERGED)),
    (RUN, "series, anchor's scan replaced, edited", follow(OWN, unshared=True)),
    (RUN, "series, anchor's scan replaced, mask edited outside", follow(OWN, unshared=True)),
    (RUN, "series, anchor was edited, anchor's scan replaced", AFRESH),
    (RUN, "series, anchor was edited, becomes the anchor, other settings", follow(OWN)),
    (RUN, "series, anchor was edited, another anchor", follow(OWN)),
    (RUN, "series, another anchor, edited", follow(OWN, unshared=True)),
    (RUN, "series, edited, anchor was edited, anchor made afresh", follow(OWN, unshared=True)),
    (RUN, "series, anchor was edited, anchor has no result", follow(OWN, unshared=True)),
    (RUN, "series, mask edited outside", follow(MERGED, share=True)),
    (RUN, "series, edited, unshared", REVIEWED),
    (RUN, "joins a visit, edited", follow(OWN, unshared=True)),
    (RUN, "gains a series", AFRESH),
    (RUN, "gains a series, edited", follow(OWN)),
    (RUN, "gains a series, accept", REVIEWED),
    (OVERWRITE, "accept, edited, painted, scan replaced", AFRESH),
    (SAVE, "", AFRESH),
    (SAVE, "reject", AFRESH),
    (SAVE, "accept", refuse(Reason.REVIEWED)),
    (SAVE, "painted", refuse(Reason.REVIEWED)),
    (UPDATE, "series, other settings", LEFT),
    (UPDATE, "series, anchor's mask changed, other settings", follow()),
    (UPDATE, "series, anchor's mask changed, made with a lesion", follow(lesion=LesionFrom.STORED)),
    (UPDATE, "series, anchor's mask changed, accept", LEFT),
    (UPDATE, "series, anchor's mask changed, scan absent", LEFT),
    (UPDATE, "series, mask edited outside", follow(MERGED, share=True)),
    (UPDATE, "no result", LEFT),
    (UPDATE, "no result, needed", AFRESH),
    (UPDATE, "no result, needed, scan absent", LEFT),
    (OPEN, "no result", AFRESH),
    (OPEN, "other settings, edited", CURRENT),
    (OPEN, "tuned, edited", by_reader(OWN)),
    (OPEN, "mask edited outside", by_reader(OWN)),
    (OPEN, "mask gone", by_reader()),
    (OPEN, "mask gone, edited", refuse(Reason.FILES_MISSING)),
    (OPEN, "names a lesion", by_reader()),
    (OPEN, "names a lesion, painted", keep(Reason.REVIEWED, OTHER_LESION)),
    (OPEN, "scan absent, tuned", keep(Reason.SCAN_ABSENT)),
    (OPEN, "scan incomplete", refuse(Reason.SCAN_INCOMPLETE)),
    (OPEN, "scan replaced", replace(AFRESH, stored_settings=True)),
    (OPEN, "scan replaced, painted", refuse(Reason.SCAN_CHANGED)),
    (OPEN, "series, anchor's mask changed, edited, unshared", follow(MERGED, unshared=True)),
    (OPEN, "series, anchor's mask changed, accept", keep(Reason.REVIEWED, OUT_OF_DATE)),
    (OPEN, "series, mask edited outside", by_reader(MERGED, share=True)),
    (REDO, "accept, edited, painted", by_reader(OWN, LesionFrom.STORED)),
    (REDO, "names a lesion, painted", by_reader(lesion=LesionFrom.BOTH)),
    (REDO, "mask gone, edited", by_reader()),
    (REDO, "scan replaced, edited, painted", replace(AFRESH, stored_settings=True)),
    (REDO, "series, edited", by_reader(MERGED)),
    (REDO, "series, edited, unshared", by_reader(MERGED, share=True)),
    (SHARE_EDIT, "accept, painted", by_reader(lesion=LesionFrom.STORED)),
    (SHARE_EDIT, "no result", refuse(Reason.NO_RESULT)),
    (SHARE_EDIT, "scan replaced", refuse(Reason.SCAN_CHANGED)),
    (SHARE_EDIT, "brain gone", refuse(Reason.FILES_MISSING)),
    (SHARE_OUTSIDE_EDIT, "edited", follow(OWN)),
    (SHARE_OUTSIDE_EDIT, "accept", refuse(Reason.REVIEWED)),
    (SHARE_OUTSIDE_EDIT, "scan absent", refuse(Reason.SCAN_ABSENT)),
]


@pytest.mark.parametrize(("purpose", "situation", "expected"), TABLE, ids=[f"{p.name}: {s}" for p, s, _ in TABLE])
def test_the_plan(purpose, situation, expected):
    assert plan(*facts(situation, purpose)) == expected


@pytest.mark.parametrize("purpose", [RUN, SAVE, UPDATE, OPEN, SHARE_OUTSIDE_EDIT])
def test_no_situation_loses_a_readers_work_unasked(purpose):
    visits = ("", "series", "joins a visit", "series, anchor's scan replaced", "series, anchor's mask changed")
    for words in itertools.product(
        visits,
        ("", "edited", "mask edited outside"),
        ("", "painted", "made with a lesion, lesion edited outside"),
        ("", "scan replaced", "scan absent", "brain gone"),
        ("", "accept", "reject", "tuned"),
        ("", "names a lesion", "other settings"),
    ):
        stored, request = facts(", ".join(words), purpose)
        state, made = stored.state, plan(stored, request)
        if made.action is Action.RECOMPUTE:
            assert not state.edited or made.mask is not MaskFrom.METHOD, words
            assert not state.lesion_drawn or made.lesion is not LesionFrom.REQUEST, words
            assert not state.review.chosen or made.stored_settings, words
            # In a real folder, a changed file or another λ has withdrawn the rating by now.
            assert not state.review.wants_it_kept or state.on_disk.altered, words


@pytest.mark.parametrize(
    ("purpose", "planned", "now", "holds"),
    [
        (RUN, "other settings", "reject", True),
        (RUN, "other settings", "accept", False),
        (RUN, "no result", "edited", False),
        (OVERWRITE, "", "accept", True),
        (UPDATE, "series, anchor's mask changed", "series", True),
        (UPDATE, "series, anchor's mask changed", "series, accept", False),
        (UPDATE, "series, anchor's mask changed", "series, tuned", False),
        (REDO, "accept, edited", "accept, edited", True),
        (REDO, "edited", "edited, scan replaced", False),
    ],
)
def test_a_plan_lapses_if_a_reader_gets_there_first(purpose, planned, now, holds):
    stored, request = facts(planned, purpose)
    assert still_holds(plan(stored, request), request, stored.state, facts(now, purpose)[0].state) == holds
