"""The open scan, the method that is shown, and an `EditState` for each method that has been tried on it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.errors import InputError
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import Published
from BrainPrepLib.study.scoring import ROLES
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.stored import Opened, SaveAs
from BrainPrepLib.worker.tasks import Download, WarmUp
from BrainPrepLib.workspace.messages import Messages
from BrainPrepLib.workspace.scan.edit_state import AWAITED, EditState
from BrainPrepLib.workspace.scan.inputs import ResultInputs
from BrainPrepLib.workspace.scan.scoring import Scoring
from BrainPrepLib.workspace.scan.series import VisitSeries
from BrainPrepLib.workspace.scan.source import ScanSource


class Session:
    def __init__(self, worker: Worker) -> None:
        self._worker, self._messages = worker, Messages()
        self._source: ScanSource | None = None
        self._opening = 0
        self._edit_state = EditState(None, Settings(), worker, self._messages)
        self._paused: dict[str, EditState] = {}
        self._scoring = Scoring(worker, self._messages, {})
        self._under_review = self._in_views = False
        self._written: dict[ScanSource, ResultInputs] = {}
        """What Save… wrote of the open scan."""
        self._left_unsaved: set[ScanSource] = set()
        self._automatic_device = ""
        self._visit: Sequence[VisitSeries] = ()
        self._series_in_views: Collection[str] = ()
        self._has_unshared_edit = False
        self._review_place: tuple[Path, str] | None = None
        self._before_leaving: list[Callable[[], None]] = []

    @property
    def worker(self) -> Worker:
        return self._worker

    @property
    def messages(self) -> Messages:
        return self._messages

    @property
    def source(self) -> ScanSource | None:
        return self._source

    @property
    def opening(self) -> int:
        """Another number each time that a scan is opened, even if it is the same one."""
        return self._opening

    @property
    def edit_state(self) -> EditState:
        """That of the method that is shown. With no scan it only holds the settings."""
        return self._edit_state

    @property
    def scoring(self) -> Scoring:
        return self._scoring

    @property
    def settings(self) -> Settings:
        return self._edit_state.settings

    @property
    def under_review(self) -> bool:
        """Whether the open scan came as a worklist's case."""
        return self._under_review

    @property
    def in_views(self) -> bool:
        """Whether the views draw the open scan, and no other."""
        return self._in_views

    @property
    def visit(self) -> Sequence[VisitSeries]:
        """All series of the visit under review, the open one among them. Empty for a scan by itself."""
        return self._visit

    @property
    def series_in_views(self) -> Collection[str]:
        """The names of the other series whose stored results are on screen beside the open one."""
        return self._series_in_views

    @property
    def review_place(self) -> tuple[Path, str] | None:
        """The study's folder and the case's name, if the open scan came as a worklist's case."""
        return self._review_place if self._under_review else None

    def is_updating(self, series: VisitSeries) -> bool:
        """Whether the result on screen for another series of the visit is about to be replaced."""
        return series.source is not self._source and (series.is_updating or self._has_unshared_edit)

    def note_unshared_edit(self, has_one: bool) -> None:
        """The open series has an edit that has not been sent to the visit's other series yet."""
        if has_one != self._has_unshared_edit:
            self._has_unshared_edit = has_one
            self._messages.note_change()

    def note_visit(self, visit: Sequence[VisitSeries]) -> None:
        self._visit, self._series_in_views = visit, ()
        self._messages.note_change()

    def note_series_in_views(self, names: Collection[str]) -> None:
        self._series_in_views = names

    @property
    def busy(self) -> bool:
        return self._worker.has(*AWAITED)

    @property
    def automatic_device(self) -> str:
        return self._automatic_device

    @property
    def unsaved(self) -> set[ScanSource]:
        """The scans whose latest result is in no folder. A review writes its cases by itself."""
        source, inputs = self._source, self._edit_state.inputs
        if source is None or inputs is None or self._under_review or inputs.as_stored:
            return set(self._left_unsaved)
        written = source in self._written and inputs.same_as(self._written[source])
        return self._left_unsaved - {source} if written else self._left_unsaved | {source}

    def before_leaving(self, call: Callable[[], None]) -> None:
        """Have `call` called just before another scan or another method is shown."""
        self._before_leaving.append(call)

    def note_views(self, in_views: bool) -> None:
        if in_views != self._in_views:
            self._in_views = in_views
            self._messages.note_change()

    def open(
        self,
        source: ScanSource | None,
        settings: Settings | None = None,
        references: Mapping[str, Path | Patch] | None = None,
    ) -> None:
        """Close the open scan, and open another with any result that the host still has. Each keeps its own λ."""
        settings = settings or (self.settings if self._source is None else self.settings.without_live_value())
        self._begin(source, settings, references or {})
        self._recover()

    def load_case(self, source: ScanSource, opened: Opened, place: tuple[Path, str]) -> None:
        result, files = opened.result, source.case().companions
        references = {role: path for role, path in files.items() if role in ROLES}
        self._begin(source, result.settings.on_device(self.settings.device), references)
        self._under_review, self._review_place = True, place
        self._edit_state.join(opened.dependencies, opened.earlier, opened.read_only)
        self._edit_state.load(result, prepare=True)
        self._scoring.load(result, opened.scores)
        self._messages.request_show()

    def _begin(self, source: ScanSource | None, settings: Settings, references: Mapping[str, Path | Patch]) -> None:
        self._leave_edit_state()
        self._left_unsaved, self._written = self.unsaved, {}
        if self._source is not None:
            self._source.release(self._worker)
        self._source, self._paused, self._under_review, self._in_views = source, {}, False, False
        self._edit_state = EditState(source, settings, self._worker, self._messages)
        self._opening += 1
        self._scoring = Scoring(self._worker, self._messages, references)
        self._messages.clear()

    def _leave_edit_state(self) -> None:
        for call in self._before_leaving:
            call()
        self._edit_state.pause()
        self._scoring.forget()

    def _recover(self) -> None:
        """A case under review has no result but the stored one, and those that are made beside it."""
        if self._source is not None and not self._under_review:
            result = self._source.result(self.settings.method)
            if result is not None:
                self._edit_state.load(result, prepare=False)

    def configure(self, settings: Settings) -> None:
        if settings.method == self.settings.method:
            self._edit_state.configure(settings)
            return
        self._leave_edit_state()
        self._paused[self.settings.method] = self._edit_state
        self._messages.clear()
        self._messages.request_show()
        if (paused := self._paused.pop(settings.method, None)) is None:
            left, self._edit_state = self._edit_state, EditState(self._source, settings, self._worker, self._messages)
            self._edit_state.join(left.dependencies, None, left.read_only)
            self._recover()
        else:
            self._edit_state = paused
            paused.configure(paused.settings.on_device(settings.device))
            paused.resume()

    def cancel(self) -> None:
        self._worker.cancel()
        self._edit_state.cancel_request()
        self._messages.fail("Cancelled.")

    def warm_up(self) -> None:
        """Start the worker while the user is still choosing, and learn which device is the automatic one."""
        settings = self.settings

        def found(device: str) -> None:
            self._automatic_device = device if settings.device == "auto" else self._automatic_device
            self._messages.note_change()

        self._worker.submit(Slot(Kind.WARM_UP), WarmUp(settings), found, lambda message: None, Priority.IDLE)

    def use_published(self, published: Published) -> None:
        method, is_template = self.settings.method, published is self.settings.spec.offered_template

        def use(path: Path) -> None:
            if self.settings.method == method:
                self.configure(
                    replace(self.settings, template=path) if is_template else replace(self.settings, weights=path)
                )

        self._worker.submit(Slot(Kind.DOWNLOAD), Download(published.fetch), use, self._messages.fail, Priority.NOW)
        self._messages.note_change()

    def save_as(self, out: Path) -> None:
        """Write the result into an output folder, as a run would."""
        self._edit_state.settle()
        source, inputs = self._source, self._edit_state.inputs
        if source is None or inputs is None:
            raise InputError("There is no result to save yet; press Apply.")

        def saved(folder: Path) -> None:
            self._written[source] = inputs
            self._left_unsaved.discard(source)
            self._messages.notify(f"Saved in {folder}.")

        task = SaveAs(self._edit_state.task(inputs), out)
        self._worker.submit(Slot(Kind.SAVE, (id(source), out)), task, saved, self._messages.fail, Priority.SAVE)
        self._messages.note_change()

    def forget_unsaved(self) -> None:
        """The user has agreed to lose them, or has closed the scene."""
        self._left_unsaved.clear()
        if self._source is not None and (inputs := self._edit_state.inputs) is not None:
            self._written[self._source] = inputs

    def follow(self) -> None:
        """Update the scores, if the result has settled."""
        if self._source is not None and self._edit_state.result is not None and self._edit_state.is_settled:
            self._scoring.follow(self._edit_state.result, self._source)
