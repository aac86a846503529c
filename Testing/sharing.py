"""Helpers for the tests of exporting a study and merging copies back."""

import gzip
import json
import shutil

from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.review.database import FINDING, Reviews
from BrainPrepLib.study.review.worklist import Worklist
from support import run


def exported(out, target, *flags):
    assert run("export", out, "-o", target, *flags) == 0
    return target


def sent(copy, name):
    """The copy as it is now, in a folder of another name."""
    return shutil.copytree(copy, copy.with_name(name))


def ratings(out):
    items = Worklist(out).items
    return {(item.case.name, reader): rating.value for item in items for reader, rating in item.review.ratings.items()}


def review_of(out, name):
    return Worklist(out).by_name[name].review


def remark(out, name, reader, *remarks):
    worklist = Worklist(out)
    for each in remarks:
        worklist.ledger.remark(worklist.by_name[name].case, worklist.by_name[name].record, reader, each)


def decide(out, name, reader, decision, comparison="c" * 64, key="1"):
    """On a changed lesion."""
    with Reviews(out).open(write=True) as transaction:
        transaction.add(name, FINDING, json.dumps({"key": key, "decision": decision}), reader, comparison)


def offered(out):
    return [(each.case, each.kind, each.readers, each.verdict) for each in offers.list_offers(out)]


def contents(folder):
    """Every name in the folder and every file's bytes, and again unpacked if it is a gzip file."""
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        yield f"the name of {name}", name.encode()
        if path.is_file():
            yield name, (content := path.read_bytes())
            if content.startswith(b"\x1f\x8b"):
                yield f"{name}, unpacked", gzip.decompress(content)


def holders_of(folder, *texts):
    """Each of these texts that is anywhere in the folder, with where it is."""
    spelt = [(text, text.lower().encode(code)) for text in texts for code in ("utf-8", "utf-16-le")]
    lowered = ((place, content.lower()) for place, content in contents(folder))
    return sorted({(text, place) for place, content in lowered for text, spelling in spelt if spelling in content})
