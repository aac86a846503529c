"""Deciding when the reader's changes to the open case are written."""

from collections.abc import Callable

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Session


class Autosave:
    """`confirm` asks the user a yes-or-no question."""

    def __init__(self, session: Session, reviewer: Reviewer, confirm: Callable[[str], bool]) -> None:
        self._session, self._messages, self._reviewer, self._confirm = session, session.messages, reviewer, confirm
        session.before_leaving(self.save_pending)

    def follow(self) -> None:
        """Send to the disk whatever it lacks of the reader's work."""
        item, open_case, edit_state, inputs = (
            self._reviewer.item,
            self._reviewer.open_case,
            self._session.edit_state,
            self._session.edit_state.inputs,
        )
        if not (self._reviewer.showing and self._reviewer.worklist and item and open_case and inputs):
            return
        if not open_case.shows_stored_method:
            if not edit_state.changing and open_case.offer(inputs.mask):
                self.adopt_method()
        elif self._reviewer.saves.has(item) or open_case.lacks_more_than_the_live_value(inputs):
            if not edit_state.changing:
                self.save_pending()
        elif self._reviewer.writes.has(self._reviewer.worklist.out):  # a rating that is waiting came before this choice
            return
        elif open_case.lacks_the_choice(inputs) and (edit_state.preview is None or self._session.busy):
            try:
                open_case.choose(inputs, item, self._reviewer.worklist.ledger, self._reviewer.name)
            except StaleError as error:
                self._reviewer.reload(str(error))
            self._reviewer.refresh_visit(item)
            self._messages.note_change()

    def shows_stored_method(self) -> bool:
        return self._reviewer.open_case is not None and self._reviewer.open_case.shows_stored_method

    def adopt_method(self) -> bool:
        """Make the method on show the case's own. Until then, another method's result is only for comparing."""
        item, open_case, inputs = self._reviewer.item, self._reviewer.open_case, self._session.edit_state.inputs
        assert item is not None and open_case is not None
        if inputs is None:
            raise InputError("This method has no result yet; press Apply, or go back to the stored one.")
        at_stake = open_case.stores_an_edit or item.review.ratings
        if at_stake and not self._confirm("Replace the edited or rated result with this method's?"):
            return False
        self._reviewer.save(inputs)
        return True

    def save_pending(self) -> None:
        """Write what the reader has asked for, even if its result has not come back yet."""
        if self._reviewer.differs_from_disk and (inputs := self._session.edit_state.inputs) is not None:
            self._reviewer.save(inputs)
