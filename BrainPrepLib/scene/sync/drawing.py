"""Writing one method's `EditState` into its nodes, and reporting what the user paints in them."""

import time
from collections.abc import Mapping

from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.result import Result
from BrainPrepLib.scene.mrml import parameters
from BrainPrepLib.scene.mrml.change_nodes import ChangeNodes
from BrainPrepLib.scene.mrml.head import HeadNodes
from BrainPrepLib.scene.mrml.outputs import Outputs
from BrainPrepLib.study.scoring import Scores
from BrainPrepLib.workspace.messages import Messages
from BrainPrepLib.workspace.scan.edit_state import EditState
from BrainPrepLib.workspace.scan.inputs import same_mask

_SETTLES_S = 0.4


class Drawing:
    """`read_from_nodes` says that the result was read from these same nodes."""

    def __init__(self, edit_state: EditState, outputs: Outputs, messages: Messages, *, read_from_nodes: bool) -> None:
        self.edit_state, self.outputs, self._messages = edit_state, outputs, messages
        self._result: Result | None = edit_state.result if read_from_nodes else None
        self._tried = self._result
        self._mask = edit_state.mask if read_from_nodes else None
        self._preview: Mapping[str, Patch] | None = None
        self._lesion_ahead: Patch | None = None
        """A lesion that is drawn already, though the result does not have it yet."""
        self._unread = False
        """The segmentation was changed, and could not be read."""
        self._applied = 0
        self._scores: Scores | None = None
        self._summary, self._stamp = outputs.summary_text(), outputs.mask_stamp()
        # The segmentation may have been painted while another scan was open.
        self._touched_at = 0.0 if self._result is not None else None
        self.head, self.changes = HeadNodes(outputs, self._result), ChangeNodes(outputs)

    def take_over(self, edit_state: EditState) -> None:
        """Draw another edit state of the same scan. If the nodes hold its result already, nothing is written."""
        self.edit_state = edit_state

    @property
    def is_current(self) -> bool:
        """Whether the nodes hold the current result, and the user has deleted neither its mask nor its brain."""
        return self._result is self.edit_state.result and (self._result is None or self._is_whole())

    def _is_whole(self) -> bool:
        return bool(self.outputs.mask_stamp() and self.outputs.summary_text() and not self._unread)

    @property
    def replaced(self) -> bool:
        """Whether a script has put another result into the nodes."""
        return self.outputs.summary_text() not in (self._summary, None)

    @property
    def touched(self) -> bool:
        """Whether the segmentation has been changed since it was last read or written."""
        if (stamp := self.outputs.mask_stamp()) != self._stamp:
            self._stamp, self._touched_at = stamp, time.monotonic()
        return self._touched_at is not None

    def report(self, *, at_once: bool) -> None:
        """Tell the workspace what was painted. Reading a mask is slow, so unless `at_once` it waits for a pause."""
        if not self.touched or not (at_once or time.monotonic() - (self._touched_at or 0) > _SETTLES_S):
            return
        self._touched_at, self._unread = None, True
        mask, self._unread = self.outputs.mask(), False
        if self._result is not None and mask is not None:
            self._mask = mask
            self.edit_state.paint(mask, is_networks=self.outputs.is_networks(mask))

    def draw(self, *, keep_windows: bool = True) -> bool:
        """True if another exact result was written."""
        result, preview = self.edit_state.result, self.edit_state.preview
        if result is None:
            return False
        if new := result is not self._tried:
            self._tried = result  # if it cannot be drawn, that is said once
            self._write(result, keep_windows)
        if (
            (mask := self.edit_state.mask) is not None
            and self._result is result
            and mask is not self._mask
            and not self.touched
        ):
            if not same_mask(mask, self._mask):  # a gesture's mask is shown ahead of its images
                self.outputs.write_mask(mask)
            self._mask, self._stamp = mask, self.outputs.mask_stamp()
        if preview is not self._preview:
            self._preview = preview
            if preview is None:
                self.outputs.write_images(result, over=self._result, keep_windows=True)
                self.head.use(result)
            else:
                self.outputs.show_preview(preview)
                self.head.use(result, preview["field"])
        return new

    def draw_lesion(self) -> bool:
        """Show a lesion's strokes at once, and take them away if their request is dropped. True if that was needed."""
        ahead = self.edit_state.lesion_ahead
        if self._result is None or ahead is self._lesion_ahead:
            return False
        self._lesion_ahead = ahead
        self.outputs.write_lesion(self._result.images.get("lesion") if ahead is None else ahead)
        return ahead is not None

    def mend(self) -> None:
        """Make again what the user has deleted."""
        if self.edit_state.result is not None and not self.is_current:
            self._result, self._mask, self._unread = None, None, False
            self._write(self.edit_state.result, keep_windows=True)

    def _write(self, result: Result, keep_windows: bool) -> None:
        outputs, mask = self.outputs, self.edit_state.mask
        assert mask is not None
        if self._result is None and (edit := outputs.edited_mask()) is not None and not same_mask(edit, mask):
            kept = outputs.set_mask_aside()
            self._messages.notify(
                f"Your own edit is kept in the scene as “{kept and kept.GetName()}”, and is not used."
            )
        outputs.write(result, over=self._result, keep_windows=keep_windows)
        # An equal mask is left alone, so that Segment Editor can still undo its strokes.
        if not (outputs.mask_stamp() and same_mask(self._mask, mask)):
            outputs.write_mask(mask)
        outputs.note_mask(result)
        protected = (
            self._result is not None
            and self.edit_state.inputs is not None
            and self.edit_state.inputs.applied == self._applied
        )
        protected = (
            protected
            and self._result is not None
            and not same_mask(self._result.images.get("lesion"), result.images.get("lesion"))
        )
        self._applied = 0 if self.edit_state.inputs is None else self.edit_state.inputs.applied
        if protected or parameters.companion(outputs.source, "lesion") is None:  # so that the next Apply keeps it
            parameters.set_companion(outputs.source, "lesion", outputs.get("lesion"))
        self._result, self._mask, self._preview, self._touched_at = result, mask, None, None
        self._summary, self._stamp = outputs.summary_text(), outputs.mask_stamp()
        self._lesion_ahead = None
        self.head.use(result)

    def draw_scores(self, scores: Scores | None) -> None:
        if scores is not None and scores is not self._scores and self._result is not None:
            self._scores = scores
            self.outputs.write_scores(scores)
