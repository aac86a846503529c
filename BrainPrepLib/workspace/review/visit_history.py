"""The undo steps of a visit's series, kept while the reader looks at another series, or while it is made again."""

from BrainPrepLib.study.review.items import Item
from BrainPrepLib.workspace.review.open_case import OpenCase
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.inputs import ResultInputs


class VisitHistory:
    """Only the series that was changed last has any, since its steps would take back later changes of the others."""

    def __init__(self) -> None:
        self._item: Item | None = None
        self._steps: list[ResultInputs] = []

    @property
    def item(self) -> Item | None:
        return self._item

    def keep(self, item: Item, edit_state: EditState, open_case: OpenCase) -> None:
        if open_case.fetched is None or not (steps := edit_state.history):
            return
        is_anchor = item.visit is not None and item.visit.anchor == item.case.name
        if edit_state.has_edits and not is_anchor:  # a step with no edit would take the anchor's mask, which has it now
            first = open_case.fetched.opened.result.images["mask"]
            steps = [step if step.mask is not None else step.with_mask(first) for step in steps]
        self._item, self._steps = item, steps

    def give_back(self, item: Item, edit_state: EditState) -> None:
        if item is self._item:
            edit_state.inherit(self._steps)
            self.forget()

    def forget(self) -> None:
        self._item, self._steps = None, []
