"""Deciding when the reader's changes to the open case are written."""

from collections.abc import Callable

from BrainPrepLib.errors import InputError
from BrainPrepLib.study.review.ledger import StaleError
from BrainPrepLib.workspace.review.reviewer import Reviewer
from BrainPrepLib.workspace.scan.session import Desk


class Autosave:
    """`confirm` asks the user a yes-or-no question."""

    def __init__(self, desk: Desk, reviewer: Reviewer, confirm: Callable[[str], bool]) -> None:
        self._desk, self._board, self._reviewer, self._confirm = desk, desk.board, reviewer, confirm
        desk.before_leaving(self.save_pending)

    def follow(self) -> None:
        """Send to the disk whatever it lacks of the reader's work."""
        item, stay, work, recipe = self._reviewer.item, self._reviewer.stay, self._desk.work, self._desk.work.recipe
        if not (self._reviewer.showing and self._reviewer.worklist and item and stay and recipe):
            return
        if not stay.shows_stored_method:
            if not work.changing and stay.offer(recipe.mask):
                self.adopt_method()
        elif self._reviewer.saves.has(item) or stay.lacks_more_than_the_live_value(recipe):
            if not work.changing:
                self.save_pending()
        elif self._reviewer.writes.has(self._reviewer.worklist.out):  # a rating that is waiting came before this choice
            return
        elif stay.lacks_the_choice(recipe) and (work.preview is None or self._desk.busy):
            try:
                stay.choose(recipe, item, self._reviewer.worklist.ledger, self._reviewer.name)
            except StaleError as error:
                self._reviewer.reload(str(error))
            self._reviewer.refresh_visit(item)
            self._board.note_change()

    def shows_stored_method(self) -> bool:
        return self._reviewer.stay is not None and self._reviewer.stay.shows_stored_method

    def adopt_method(self) -> bool:
        """Make the method on show the case's own. Until then, another method's result is only for comparing."""
        item, stay, recipe = self._reviewer.item, self._reviewer.stay, self._desk.work.recipe
        assert item is not None and stay is not None
        if recipe is None:
            raise InputError("This method has no result yet; press Apply, or go back to the stored one.")
        at_stake = stay.stores_an_edit or item.review.ratings
        if at_stake and not self._confirm("Replace the edited or rated result with this method's?"):
            return False
        self._reviewer.save(recipe)
        return True

    def save_pending(self) -> None:
        """Write what the reader has asked for, even if its result has not come back yet."""
        if self._reviewer.differs_from_disk and (recipe := self._desk.work.recipe) is not None:
            self._reviewer.save(recipe)
