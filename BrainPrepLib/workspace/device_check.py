"""Running `brainprep check` from the panel. It needs no study."""

from BrainPrepLib.device_check.report import Report
from BrainPrepLib.worker.client import Priority, Worker
from BrainPrepLib.worker.slots import Kind, Slot
from BrainPrepLib.worker.studies import CheckMachine
from BrainPrepLib.workspace.scan.session import Session


class DeviceCheck:
    """It has a worker of its own, since a GPU that fails can leave torch unusable in that process."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._worker: Worker | None = None
        self._progress, self._text = (0.0, ""), ""

    @property
    def progress(self) -> tuple[float, str] | None:
        """None unless it is running."""
        return None if self._worker is None else self._progress

    @property
    def text(self) -> str:
        """The report, or why there is none."""
        return self._text

    def start(self) -> None:
        if self._worker is None:
            self._worker, self._progress, self._text = self._session.worker.another(), (0.0, ""), ""
            self._worker.submit(Slot(Kind.BACKGROUND), CheckMachine(), self._reported, self._failed, Priority.NOW)
            self._session.messages.note_change()

    def _reported(self, report: Report) -> None:
        self._text = report.text()

    def _failed(self, message: str) -> None:
        self._text = f"The check did not finish. Its last step was: {self._progress[1] or 'starting'}.\n{message}"

    def poll(self) -> None:
        if (worker := self._worker) is not None:
            worker.poll()
            if not worker.has():
                self.stop()
            elif worker.progress != self._progress:
                self._progress = worker.progress
                self._session.messages.note_change()

    def stop(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.close()
            self._session.messages.note_change()
