"""`brainprep merge`."""

import argparse
import getpass
from pathlib import Path

from BrainPrepLib.errors import InputError, UsageError
from BrainPrepLib.methods.registry import DEVICES
from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.exchange.merge import merge
from BrainPrepLib.study.exchange.take import take_offer
from BrainPrepLib.study.review.worklist import is_output
from BrainPrepLib.study.storage import bids


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="OUT", help="your study")
    parser.add_argument("copy", type=Path, nargs="?", metavar="FOLDER", help="the copy that a colleague has reviewed")
    parser.add_argument("--key", type=Path, metavar="KEY.csv", help="the key with which the copy was anonymised")
    group = parser.add_argument_group("the masks and lesions that colleagues have edited")
    group.add_argument("--offers", action="store_true", help="list them, with an ID for each")
    group.add_argument("--take", action="append", default=[], metavar="ID", help="use it, and keep a copy of yours")
    group.add_argument("--leave", action="append", default=[], metavar="ID", help="note that you do not want it")
    group.add_argument("--reader", metavar="NAME", help="who takes or leaves it (default: your login)")
    group.add_argument("--device", choices=DEVICES, default="auto", help="on which the result is made again")


def main(arguments: argparse.Namespace) -> int:
    if not (arguments.copy or arguments.offers or arguments.take or arguments.leave):
        raise UsageError("give the folder of a colleague's copy, or one of --offers, --take and --leave")
    if not is_output(arguments.study):
        raise InputError(f"{arguments.study}: there are no results here; give a study's folder")
    if arguments.copy:
        print(merge(arguments.study, arguments.copy, arguments.key))
    out = bids.cases_folder(arguments.study.absolute())
    if arguments.take or arguments.leave:
        _decide(out, arguments)
    listed = [offer for offer in offers.list_offers(out) if arguments.offers or offer.verdict == offers.OPEN]
    for offer in listed:
        print(f"{offer.id}  {offer.verdict:5}  {offer.case}: {offer.kind} by {offer.made_by}, in {offer.path}")
    if any(offer.verdict == offers.OPEN for offer in listed):
        print("To use one, give its ID to --take. To decline one, give it to --leave.")
    elif arguments.offers and not listed:
        print("No colleague has offered a mask or a lesion.")
    return 0


def _decide(out: Path, arguments: argparse.Namespace) -> None:
    by_id, reader = {offer.id: offer for offer in offers.list_offers(out)}, arguments.reader or getpass.getuser()
    for unknown in (each for each in (*arguments.take, *arguments.leave) if each not in by_id):
        raise UsageError(f"no offer has the ID {unknown}; --offers lists them")
    for both in set(arguments.take) & set(arguments.leave):
        raise UsageError(f"{both} is given to --take and to --leave; choose one")
    for each in arguments.leave:
        offers.mark(out, by_id[each], offers.LEFT, reader)
    for each in arguments.take:
        print(take_offer(out, by_id[each], reader, arguments.device))
