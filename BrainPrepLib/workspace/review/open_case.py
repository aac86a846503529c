"""The case on screen: what its files hold, and which of the reader's changes they do not have yet."""

import uuid
from pathlib import Path

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.study.inputs.scan_input import ScanInput
from BrainPrepLib.study.review.items import Item
from BrainPrepLib.study.review.ledger import Ledger
from BrainPrepLib.study.storage.locks import BusyError
from BrainPrepLib.worker.stored import Save
from BrainPrepLib.workspace.review.fetching import Fetched
from BrainPrepLib.workspace.scan.inputs import ResultInputs, same_mask
from BrainPrepLib.workspace.scan.session import Session


class OpenCase:
    """Made each time that a case is shown, once the session has loaded `fetched`. That is None if the case failed."""

    def __init__(self, session: Session, identity: str, stamp: str, fetched: Fetched | None = None) -> None:
        self._session, self.fetched, self.token = session, fetched, uuid.uuid4().hex
        self.identity, self.stamp = identity, stamp
        """Of the files that were shown, or that were last written from here."""
        self._stored = None if fetched is None else session.edit_state.inputs
        """What the files hold, or will once the saves that are waiting have ended."""
        self._chosen = None if fetched is None else fetched.opened.result.settings.live_value
        """The live value that the reviews hold."""
        self._offered: Patch | None = None
        """Another method's edited mask, which the reader did not want stored."""

    @property
    def is_open(self) -> bool:
        """False once the reader has turned to another volume."""
        return self._session.source is (None if self.fetched is None else self.fetched.source)

    @property
    def shows_stored_method(self) -> bool:
        return self._stored is not None and self._stored.settings.method == self._session.settings.method

    @property
    def stores_an_edit(self) -> bool:
        return self._stored is not None and (self._stored.mask is not None or bool(self._stored.grow_mm))

    def lacks(self, inputs: ResultInputs) -> bool:
        return self._stored is not None and self.shows_stored_method and not inputs.same_as(self._stored)

    def lacks_more_than_the_live_value(self, inputs: ResultInputs) -> bool:
        return self._stored is not None and not inputs.same_but_for_live_value(self._stored)

    def lacks_an_edit(self, inputs: ResultInputs) -> bool:
        return self.shows_stored_method and self.lacks_more_than_the_live_value(inputs)

    def lacks_the_choice(self, inputs: ResultInputs) -> bool:
        return inputs.settings.live_value != self._chosen

    def offer(self, mask: Patch | None) -> bool:
        """Whether another method's edited mask is one that the reader has not been asked about."""
        if is_new := mask is not None and not same_mask(mask, self._offered):
            self._offered = mask
        return is_new

    def choose(self, inputs: ResultInputs, item: Item, ledger: Ledger, reader: str) -> None:
        """Store the chosen λ in the review database. Writing its images now would slow the next drag."""
        option, value = inputs.settings.spec.live_option, inputs.settings.live_value
        assert option is not None and value is not None
        before, self._chosen = self._chosen, value
        try:
            item.review = ledger.choose(item.case, reader, option.name, value, self.identity)
        except BusyError:  # it still lacks the choice, so this is called again
            self._chosen = before

    def store(self, inputs: ResultInputs, out: Path, reader: str, anchor: ScanInput | None) -> Save:
        """The task that saves `inputs`, which count as stored from now on. `anchor` is None for an anchor itself."""
        assert self.fetched is not None
        first_mask = None if anchor is None else self.fetched.opened.result.images["mask"]
        task = Save(self._session.edit_state.task(inputs), out, reader, self.identity, self.token, anchor, first_mask)
        self._stored, self._chosen = inputs, inputs.settings.live_value
        return task
