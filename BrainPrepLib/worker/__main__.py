"""The worker process: `python -m BrainPrepLib.worker`. It ends when its input closes."""

import os
import queue
import shutil
import threading
import traceback
from contextlib import suppress
from pathlib import Path

from BrainPrepLib.errors import describe
from BrainPrepLib.worker import mailbox


def _listen(descriptor: int, folder: Path, names: "queue.Queue[str]") -> None:
    with open(descriptor, encoding="ascii") as lines:
        for line in lines:
            if line.strip() == mailbox.QUIT:
                os._exit(0)
            names.put(line.strip())
    shutil.rmtree(folder, ignore_errors=True)  # the panel has died, and the folder holds scans
    os._exit(0)


def main(folder: Path) -> None:
    # On Windows, loading a library hangs while a thread waits on standard input, so wait on a copy.
    descriptor = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    names: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(descriptor, folder, names), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # the window comes first
    mailbox.post(folder / "pid", os.getpid())

    from BrainPrepLib.worker.context import Context

    name = ""

    def progress(fraction: float, message: str) -> None:
        with suppress(OSError):
            mailbox.post(folder / "progress", (name, fraction, message))

    context = Context(progress)
    while True:
        name = names.get()
        try:
            mailbox.post(folder / f"reply-{name}", (True, mailbox.collect(folder / f"task-{name}").run(context)))
        except Exception as error:
            traceback.print_exc()
            mailbox.post(folder / f"reply-{name}", (False, describe(error)))
        if names.empty():
            context.rest()


if __name__ == "__main__":
    mail = Path(os.environ[mailbox.FOLDER])
    try:
        main(mail)
    except Exception as crash:
        mailbox.post(mail / "crash", describe(crash))
        raise
