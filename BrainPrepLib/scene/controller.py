"""What the panel's controls do to one scan: process it, follow the slider and the edits, score it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import slicer

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.phase import with_imaginary, with_phase
from BrainPrepLib.imaging.scan import Scan, check_is_image
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.npp import download
from BrainPrepLib.methods.result import Result
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.quality.overlap import Comparison
from BrainPrepLib.scene import nodes
from BrainPrepLib.scene.knots import Knots
from BrainPrepLib.scene.nodes import Node
from BrainPrepLib.scene.outputs import Outputs
from BrainPrepLib.scene.parameters import Parameters
from BrainPrepLib.scene.views import Views
from BrainPrepLib.study.cases import Case
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.tasks import Download, Process, Score, Scores, Subject, Suggest

_EDIT_SETTLES_S = 0.4
_RESULT = "scan:result"


@dataclass
class Current:
    """What is known of the chosen scan beyond its nodes. All of it can be made again."""

    scan: Scan | None = None
    subject: Subject | None = None
    held_for: object = None
    """The state of the nodes that `subject` was made from; None if it stands for a case's files."""
    wanted: Process | None = None
    """What the user has asked for and not yet got."""
    result: Result | None = None
    edited: Patch | None = None
    grown_from: tuple[Patch | None] | None = None
    grown_mm: float = 0.0
    mask_stamp: int = 0
    edited_at: float | None = None
    previewing: bool = False
    knots: Knots = field(default_factory=Knots)
    reference_files: dict[str, Path] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None


class Controller:
    def __init__(self, scene: Any, worker: Worker, views: Views) -> None:
        self.scene, self.worker, self.views = scene, worker, views
        self.parameters = Parameters(scene)
        self.current = Current()
        self._chosen: Node | None = None
        self.error = ""
        self.on_change: Callable[[], None] = lambda: None
        self.on_result: Callable[[Process, bool], None] = lambda done, only_live_value: None
        """Called for each exact result that the user's action led to."""
        self.on_live_value: Callable[[Settings], None] = lambda settings: None

    @property
    def outputs(self) -> Outputs | None:
        source = self.parameters.source
        return None if source is None else Outputs(source, self.parameters.settings.method)

    @property
    def busy(self) -> bool:
        return self.worker.has(_RESULT)

    @property
    def shown_settings(self) -> Settings | None:
        """Those that made the result in the scene, on the device that is chosen now."""
        summary = None if self.outputs is None else self.outputs.summary()
        return (
            None
            if summary is None
            else Settings.from_json(summary["settings"]).on_device(self.parameters.settings.device)
        )

    def fail(self, message: str) -> None:
        self.error, self.current.wanted = message, None
        self._undo_preview()
        self.on_change()

    def select(self, source: Node | None, current: Current | None = None, *, show: bool = True) -> None:
        self.reset()
        self.parameters.source = self._chosen = source
        self.current = current or Current()
        if show:
            self.refresh_views()

    def configure(self, settings: Settings) -> None:
        another_method = settings.method != self.parameters.settings.method
        if another_method:
            old = self.current
            self.reset()
            subject = None if old.subject is None else Subject(old.subject.case)
            self.current = Current(old.scan, subject, old.held_for and "not yet", reference_files=old.reference_files)
        self.parameters.set_settings(settings, keep_live_value=another_method)
        if another_method:
            self.views.show(self.parameters.source, self.outputs)
        self.on_change()

    def reset(self) -> None:
        """Let go of the chosen scan."""
        self.worker.drop("scan:")
        self._undo_preview()
        if self.current.subject is not None and self.current.subject.held is not None:
            self.worker.release(self.current.subject.held)
        self.current, self.error = Current(), ""

    def refresh_views(self) -> None:
        self.views.show(self.parameters.source, self.outputs)
        self.on_change()

    def subject(self) -> Subject:
        """The chosen scan as the worker takes it; it is handed over again only if its nodes have changed."""
        source, current, settings = self.parameters.source, self.current, self.parameters.settings
        if source is None:
            raise InputError("Choose a volume first.")
        if current.subject is not None and current.held_for is None:
            return current.subject
        parts = {
            role: node for role in settings.spec.companions if (node := self.parameters.companion(role)) is not None
        }
        state = [
            (node.GetID(), nodes.node_volume(node).voxel_to_world.tolist(), node.GetImageData().GetMTime())
            for node in (source, *parts.values())
        ]
        if current.subject is None or current.held_for != state:
            scan = nodes.node_scan(source)
            check_is_image(scan, min_slices=settings.spec.min_slices)
            if "phase" in parts:
                scan = with_phase(scan, nodes.node_scan(parts["phase"]).volume, settings.options["phase_units"])
            elif "imaginary" in parts:
                scan = with_imaginary(scan, nodes.node_scan(parts["imaginary"]).volume)
            if "structural" in parts:
                scan = replace(scan, structural=nodes.node_scan(parts["structural"]))
            case = Case(source.GetName(), None) if current.subject is None else current.subject.case
            if current.subject is not None and current.subject.held is not None:
                self.worker.release(current.subject.held)
            current.scan, current.subject, current.held_for = scan, Subject(case, self.worker.hold(scan)), state
        return current.subject

    def has_edits(self) -> bool:
        return self.outputs is not None and self.outputs.edited_mask() is not None

    def apply(self, *, keep_edits: bool = True) -> None:
        self.subject()
        outputs = self.outputs
        assert outputs is not None
        self.current.grown_from, self.current.grown_mm = None, 0.0
        edited = outputs.edited_mask() if keep_edits else None
        self._request(self.parameters.settings, edited, fresh=True, new_mask=edited is None)

    def cancel(self) -> None:
        self.worker.cancel()
        self.fail("Cancelled.")

    def drag(self, value: float) -> None:
        """Show the live option at about `value`, at once if the knots allow."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        current, outputs, shown = self.current, self.outputs, self.shown_settings
        if outputs is None or shown is None:
            return
        if current.result is not None and current.knots.preview(outputs, current.result, value):
            current.previewing = True
            self.worker.drop(_RESULT)
        else:
            self._follow(shown.with_live_value(value))

    def release(self, value: float) -> None:
        """Make the result exact for `value`."""
        self.parameters.settings = self.parameters.settings.with_live_value(value)
        self.on_live_value(self.parameters.settings)
        if (shown := self.shown_settings) is not None:
            self._follow(shown.with_live_value(self.parameters.settings.live_value))

    def _follow(self, settings: Settings) -> None:
        if self.current.result is None and self.outputs is not None:  # a reopened scene
            self.current.edited = self.outputs.edited_mask()
        unchanged = not self._take_edit()
        option = settings.spec.live_option
        moves_mask = option is not None and not option.knots
        self._request(
            settings, self.current.edited, new_mask=moves_mask and self.current.edited is None, same_knots=unchanged
        )

    def suggest(self) -> None:
        task = Suggest(self.subject(), self.shown_settings or self.parameters.settings)
        self.worker.submit(_RESULT, task, self.release, self.fail, Priority.NOW)
        self.on_change()

    def use_published_weights(self) -> None:
        def use(path: Path) -> None:
            self.configure(replace(self.parameters.settings, weights=path))

        if (path := download.cached_checkpoint()).exists():
            use(path)
        else:
            self.worker.submit(_RESULT, Download(download.URL, path), use, self.fail, Priority.NOW)
            self.on_change()

    def grow(self, mm: float) -> None:
        """Grow or shrink the mask, counted from where it was after the last Apply or edit by hand."""
        current, outputs, shown = self.current, self.outputs, self.shown_settings
        if outputs is None or shown is None:
            return
        self._take_edit()
        if current.grown_from is None:
            current.grown_from = (outputs.edited_mask(),)
        current.grown_mm = mm
        self._request(
            shown.with_live_value(self.parameters.settings.live_value), current.grown_from[0], new_mask=True, grow_mm=mm
        )

    def _request(
        self,
        settings: Settings,
        edited: Patch | None,
        *,
        new_mask: bool,
        fresh: bool = False,
        same_knots: bool = False,
        grow_mm: float = 0.0,
    ) -> None:
        task = self.current.wanted = Process(self.subject(), settings, edited, grow_mm)
        stamp = self.outputs.mask_stamp() if self.outputs else 0

        def done(result: Result) -> None:
            outputs = self.outputs
            if self.current.wanted is task:
                self.current.wanted = None
            if outputs is None:
                return
            if new_mask and outputs.mask_stamp() not in (stamp, self.current.mask_stamp):
                return  # the user painted meanwhile; `poll` takes it from there
            self.show(
                result,
                keep_windows=not fresh,
                keep_mask=not new_mask and outputs.get("mask") is not None,
                same_knots=same_knots,
            )
            self.score()
            self.on_result(task, same_knots)

        self.error = ""
        self.worker.submit(_RESULT, task, done, self.fail, Priority.NOW)
        self.on_change()

    def show(
        self, result: Result, *, keep_windows: bool = False, keep_mask: bool = False, same_knots: bool = False
    ) -> None:
        """Put an exact result into the scene."""
        current, outputs = self.current, self.outputs
        assert outputs is not None
        outputs.write(result, keep_windows=keep_windows, keep_mask=keep_mask)
        previous, mask = current.result, result.images["mask"]
        if (
            not same_knots
            or previous is None
            or (previous.edited, previous.images["mask"].box) != (result.edited, mask.box)
        ):
            self.worker.drop("scan:knot")
            current.knots = Knots()
        current.result, current.previewing, current.edited = result, False, mask if result.edited else None
        if not keep_mask:
            current.mask_stamp = outputs.mask_stamp()
        for value in current.knots.missing(result):
            if not self.worker.has(f"scan:knot {value} "):
                task = Process(self.subject(), result.settings.with_live_value(value), current.edited, preview=True)
                receive = current.knots.receiver(value, lambda: self.on_change())
                self.worker.submit(f"scan:knot {value} ", task, receive, lambda message: None, Priority.IDLE)
        self.refresh_views()

    def _undo_preview(self) -> None:
        """The nodes must never keep a blend."""
        current, outputs = self.current, self.outputs
        if current.previewing and current.result is not None and outputs is not None:
            outputs.blend(current.result, current.result, 0.0)
            self.parameters.settings = self.parameters.settings.with_live_value(current.result.settings.live_value)
        current.previewing = False

    def references(self) -> dict[str, Path | Patch]:
        source = self.parameters.source
        chosen = {role: node for role in ROLES if (node := self.parameters.companion(role)) is not None}
        found = {role: nodes.read_labels(node, nodes.node_volume(source).grid) for role, node in chosen.items()}
        return {**self.current.reference_files, **found}

    def score(self) -> None:
        outputs, references = self.outputs, self.references()
        if outputs is None or not references or (mask := outputs.mask()) is None:
            self.worker.drop("scan:score")
            self.show_scores(({}, None))
            return
        transform = outputs.get("to template")
        matrix = None if transform is None else slicer.util.arrayFromTransformMatrix(transform)
        self.worker.submit("scan:score", Score(mask, matrix, references), self.show_scores, self.fail, Priority.NOW)

    def show_scores(self, scores: Scores) -> None:
        self.current.metrics, comparison = scores
        self.current.comparison = comparison
        if (outputs := self.outputs) is not None:
            outputs.write_scores(self.current.metrics, None if comparison is None else comparison.overlay)
        self.refresh_views()

    def _take_edit(self) -> bool:
        """Note a change that someone else made to the segmentation. True if the mask is now another."""
        current, outputs = self.current, self.outputs
        if outputs is None or (outputs.mask_stamp() == current.mask_stamp and current.edited_at is None):
            return False
        current.mask_stamp, current.edited_at = outputs.mask_stamp(), None
        before, current.edited = current.edited, outputs.edited_mask()
        changed = (before is None) != (current.edited is None) or (
            before is not None and current.edited is not None and not before.same_as(current.edited)
        )
        if changed:
            current.grown_from, current.grown_mm, current.knots = None, 0.0, Knots()
        return changed

    def flush_edits(self) -> None:
        """Send an edit on its way without waiting for the brush to rest."""
        first_look, summary = self.current.mask_stamp == 0, self.outputs.summary() if self.outputs else None
        if (
            self._take_edit()
            and (shown := self.shown_settings) is not None
            and not (first_look and summary and summary["edited"])
        ):
            self._request(
                shown.with_live_value(self.parameters.settings.live_value), self.current.edited, new_mask=False
            )

    def settle(self) -> None:
        """Turn a half-finished drag or edit into a request for the exact result."""
        self.flush_edits()
        value = self.parameters.settings.live_value
        if self.current.previewing and value is not None and (shown := self.shown_settings) is not None:
            self._follow(shown.with_live_value(value))

    def poll(self) -> None:
        if self.parameters.source is not self._chosen:  # deleted, or changed by a script or a loaded scene
            self.current.previewing = False
            self.select(self.parameters.source, show=False)
            self.on_change()
        self.worker.poll()
        current, outputs = self.current, self.outputs
        if outputs is None:
            return
        if (stamp := outputs.mask_stamp()) != current.mask_stamp and current.mask_stamp != 0:
            current.mask_stamp, current.edited_at = stamp, time.monotonic()
        elif stamp != current.mask_stamp or (
            current.edited_at is not None and time.monotonic() - current.edited_at > _EDIT_SETTLES_S
        ):
            self.flush_edits()
