"""A colleague's masks and lesions for the open visit: comparing them with the reader's, and taking or leaving them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.outputs import LESION, MASK
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.study.exchange import offers
from BrainPrepLib.study.exchange.offers import Offer
from BrainPrepLib.study.scoring import Scores
from BrainPrepLib.study.storage.locks import locked
from BrainPrepLib.worker.client import Priority
from BrainPrepLib.worker.handing_on import CompareOffer
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.inputs import same_mask
from BrainPrepLib.workspace.scan.session import Session

_SLOT = Slot(Kind.BACKGROUND, "offer")


class OfferedEdits:
    """To take an offer is an edit like any other, so it is saved, shared with the visit and undone as those are."""

    def __init__(self, session: Session, reviewer: Reviewer) -> None:
        self._session, self._reviewer = session, reviewer
        self._opening: int | None = None
        """That of the session, for which the offers were read."""
        self._offers: list[Offer] = []
        self._compared: Offer | None = None
        self._compared_with: Result | None = None
        self._comparison: Comparison | None = None
        self._taken: list[tuple[Offer, Patch | None]] = []
        """Each with what the reader had before it."""
        self._checked: tuple[Result, int] | None = None
        """The result, and the number of those, when it was last asked whether one has been undone."""

    @property
    def waiting(self) -> Sequence[Offer]:
        """Those of the visit that nobody has decided on, with the open series' first."""
        waiting = (offer for offer in self._offers if offer.verdict == offers.OPEN)
        return sorted(waiting, key=lambda offer: not self.is_of_open_case(offer))

    @property
    def decided(self) -> Sequence[Offer]:
        return [offer for offer in self._offers if offer.verdict != offers.OPEN and self.is_of_open_case(offer)]

    def is_of_open_case(self, offer: Offer) -> bool:
        return self._reviewer.item is not None and offer.case == self._reviewer.item.case.name

    @property
    def is_comparing(self) -> bool:
        return self._compared is not None

    @property
    def comparison(self) -> Comparison | None:
        return self._comparison

    @property
    def can_take(self) -> bool:
        open_case = self._reviewer.open_case
        return open_case is not None and open_case.shows_stored_method and not self._session.edit_state.read_only

    def reload(self) -> None:
        worklist, series = self._reviewer.worklist, self._reviewer.series if self._reviewer.showing else []
        names = [item.case.name for item in series]
        self._offers = [] if worklist is None else offers.offers_for(worklist.out, names)
        if self._compared not in self.waiting[:1]:
            self.stop_comparing()
        self._session.messages.note_change()

    def compare(self) -> None:
        """Show the first waiting offer in the Dice overlay, in place of any reference."""
        self._compared = self.waiting[0]
        self._session.messages.note_change()

    def stop_comparing(self) -> None:
        if self._compared is not None:
            self._session.worker.drop(_SLOT)
            self._session.scoring.forget()
            self._compared = self._compared_with = self._comparison = None
            self._session.messages.note_change()

    def leave(self) -> None:
        self._mark(self.waiting[0], offers.LEFT)

    def reopen(self) -> None:
        for offer in self.decided:
            self._mark(offer, offers.OPEN)

    def take(self) -> None:
        offer, worklist = self.waiting[0], self._reviewer.worklist
        assert worklist is not None
        take = partial(self._take, offer, worklist.out, self._reviewer.name, self._session.opening)
        self._reviewer.writes.submit(worklist.out, "Taking the offer", take, key=self)

    def _take(self, offer: Offer, out: Path, reader: str, opening: int) -> None:
        edit_state = self._session.edit_state
        inputs, mask = edit_state.inputs, edit_state.mask
        if opening != self._session.opening or not self.can_take or inputs is None or mask is None:
            raise InputError(f"{offer.case} is no longer on screen, so its offer was not taken.")
        image, is_mask = offer.load_on(mask.grid), offer.kind == MASK.role
        own = mask if is_mask else edit_state.task(inputs).scan_input.lesion
        with locked(out):
            if own is not None:  # it may be unsaved, or a draft of which a save keeps no copy
                offers.keep_own(out / offer.case, offer.kind, own)
            offers.mark(out, offer, offers.TAKEN, reader)
        before = self._own(offer)
        if is_mask:
            edit_state.paint(image)
        else:
            settings = inputs.settings.on_device(edit_state.settings.device)
            edit_state.apply(settings=settings, lesion=image if image.data.any() else None)
        if not same_mask(before, self._own(offer)):
            self._taken, self._checked = [*self._taken, (offer, before)], None
        self.reload()
        kept = "" if own is None else " A copy of yours is in the case's folder, under a name that begins with old-."
        self._session.messages.notify(f"You have taken the {offer.kind} by {offer.made_by}.{kept}")

    def _own(self, offer: Offer) -> Patch | None:
        mask, inputs = self._session.edit_state.mask, self._session.edit_state.inputs
        return mask if offer.kind == MASK.role or inputs is None else inputs.lesion

    def _mark(self, offer: Offer, verdict: str) -> None:
        worklist, reader = self._reviewer.worklist, self._reviewer.name
        assert worklist is not None

        def write() -> None:
            offers.mark(worklist.out, offer, verdict, reader)
            self.reload()

        self._reviewer.writes.submit(worklist.out, "Your decision on an offer", write)

    def follow(self) -> None:
        edit_state = self._session.edit_state
        if (opening := self._session.opening if self._reviewer.showing else None) != self._opening:
            self._session.worker.drop(_SLOT)
            self._opening, self._taken, self._checked = opening, [], None
            self._compared = self._compared_with = self._comparison = None
            self.reload()
        if (result := edit_state.result) is None or not edit_state.is_settled:
            return
        if self._taken and self.can_take and self._checked != (result, len(self._taken)):
            self._checked = result, len(self._taken)
            self._reopen_if_undone()
        if self._compared is not None and result is not self._compared_with:
            self._request_comparison(self._compared, result)

    def _reopen_if_undone(self) -> None:
        offer, before = self._taken[-1]
        if same_mask(self._own(offer), before):
            self._mark(self._taken.pop()[0], offers.OPEN)

    def _request_comparison(self, offer: Offer, result: Result) -> None:
        mask, dependencies = result.images[MASK.role], self._session.edit_state.dependencies
        task = CompareOffer(offer, mask)
        if offer.kind == LESION.role:
            own = result.images.get(LESION.role) or mask.with_data(np.zeros_like(mask.data))
            task = CompareOffer(offer, own, None if dependencies is None else dependencies.borrowed)

        def arrived(comparison: Comparison) -> None:
            if result is self._session.edit_state.result:
                self._session.scoring.forget()
                self._session.scoring.load(result, Scores(dict(comparison.metrics), comparison))
                self._comparison = comparison
                self._session.messages.note_change()

        def failed(message: str) -> None:
            self.stop_comparing()
            self._session.messages.fail(message)

        self._compared_with = result
        self._session.worker.submit(_SLOT, task, arrived, failed, Priority.NOW)
