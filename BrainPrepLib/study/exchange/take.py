"""Making a colleague's mask or lesion the case's own, outside the panel."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.core.outputs import MASK
from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.exchange.offers import Offer
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.worklist import Worklist, summarise
from BrainPrepLib.study.run import jobs
from BrainPrepLib.study.run.batch import shared_engine
from BrainPrepLib.study.run.executor import Execution
from BrainPrepLib.study.run.plan import Action, LesionFrom, MaskFrom, Purpose
from BrainPrepLib.study.storage import integrity, store
from BrainPrepLib.study.storage.copies import keep_copy
from BrainPrepLib.study.storage.locks import locked


def take_offer(out: Path, offer: Offer, reader: str, device: str = "auto") -> str:
    """It counts as an edit by `reader`, so the result is made again and its ratings are withdrawn. Gives sentences."""
    worklist = Worklist(out)
    out, item = worklist.out, worklist.by_name.get(offer.case)
    if item is None or item.record is None:
        raise InputError(f"{out / offer.case}: it has no result; put that back, or process the scan first")
    settings, analyse = item.record.settings(out, device), partial(jobs.analysed, shared_engine())
    execution = Execution(out, ScanInput(item.case), Purpose.SHARE_EDIT, settings, reader=reader)
    if execution.plan.action is Action.REFUSE or (record := execution.state.record) is None:
        raise InputError(f"{offer.case}: its scan or a file of its result is missing or has changed; put that back")
    image = offer.load()
    if offer.kind == MASK.role:
        own = integrity.mask_file(item.case, execution.folder, record)
        execution.plan = replace(execution.plan, mask=MaskFrom.METHOD, share_edit=False, edit_unshared=True)
        execution.prepare().mask = image
        made = execution.compute(analyse)
    else:
        own = execution.folder / record.own_lesion_file
        execution.plan = replace(execution.plan, lesion=LesionFrom.STORED)
        execution.scan_input = execution.prepare().scan_input.with_own_lesion(image if image.data.any() else None)
        made = replace(execution.compute(analyse), lesion_drawn=True)
    with locked(out):
        if had_one := own.exists():
            keep_copy(own, execution.folder)
        execution.write(made)
        offers.mark(out, offer, offers.TAKEN, reader)
    if made.edit_unshared:
        anchor = ScanInput(worklist.series_of(item)[0].case)
        sharing = Execution(out, ScanInput(item.case), Purpose.REDO, settings, reader=reader, anchor=anchor).prepare()
        sharing.write(sharing.compute(analyse))
    said = [f"{offer.case} now has the {offer.kind} by {offer.made_by}."]
    if had_one:
        said.append(f"Yours is kept in its folder, under a name that begins with old- and ends with {own.name}.")
    said += _update_the_patient(worklist, item, device)
    store.tidy(out)
    summarise(out)
    return " ".join(said)


def _update_the_patient(worklist: Worklist, item: Item, device: str) -> list[str]:
    """Let the other series follow, as they do in a run. Gives the errors."""
    if item.visit is None or item.record is None:
        return []
    settings = item.record.settings(worklist.out, device)
    (patient,) = jobs.jobs_for(Worklist(worklist.out, [item.case]), settings, overwrite=False)
    for job in patient.jobs:
        job.only_if_outdated = True
    return [f"Not updated: {job.error}." for job in patient.compute(shared_engine()).jobs if job.error]
