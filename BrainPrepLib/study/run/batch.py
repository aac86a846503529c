"""Running a cohort, on this machine or on a Dask cluster. Memory does not grow with its size."""

import functools
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TYPE_CHECKING

from BrainPrepLib import resources
from BrainPrepLib.errors import BrainPrepError
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registration.templates import load_template
from BrainPrepLib.study.run.jobs import Job, PatientJob, Progress, no_progress

if TYPE_CHECKING:
    from BrainPrepLib.methods.core.engine import Engine

_IN_FLIGHT = 2000
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def shared_engine() -> "Engine":
    from BrainPrepLib.methods.core.engine import Engine  # torch takes seconds to import

    return Engine()


def _prepare_template(settings: Settings) -> None:
    """Only to save time. A case that needs the template finds it ready, or else makes it and reports any error."""
    if settings.template_path == resources.TEMPLATE and settings.options.get("refine"):
        _ = load_template(resources.TEMPLATE).pyramid


def run_here(jobs: Iterable[Job | PatientJob], progress: Progress = no_progress) -> Iterator[Job]:
    """Yield each job when it has ended. While one is computed, the next is read and the last written.

    A patient's series end together, since each can change the others. `progress` hears of each as it is computed.
    """
    waiting = iter(jobs)
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:

        def read(job: Job | PatientJob | None) -> Future[Job | PatientJob] | None:
            return None if job is None else reader.submit(job.read)

        first = next(waiting, None)
        has_work = first is not None and not first.plan().outcome
        reading = read(first)
        if first is not None and has_work:  # torch is imported beside all that does not need it
            reader.submit(_prepare_template, first.jobs[0].settings)
            shared_engine()
        writing: Future[Job | PatientJob] | None = None
        while reading is not None:
            job, reading = reading.result(), read(next(waiting, None))
            if not job.outcome:
                job.compute(shared_engine(), progress)
            if writing is not None:
                yield from writing.result().jobs
            writing = writer.submit(job.write)
        if writing is not None:
            yield from writing.result().jobs


def _run_whole(job: Job | PatientJob, topic: str) -> Job | PatientJob:
    from distributed import get_worker

    if not job.read().outcome:
        with _ONE_AT_A_TIME:  # torch already uses all of a worker's cores
            job.compute(shared_engine(), lambda *event: get_worker().log_event(topic, event))
    return job.write()


def run_on_cluster(jobs: Iterable[Job | PatientJob], address: str, progress: Progress = no_progress) -> Iterator[Job]:
    """Workers must see the same files at the same paths. Dask gives a dead worker's cases to the others."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise BrainPrepError("--scheduler needs Dask; install BrainPrep with the extra [cluster]") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BrainPrepError(f"no Dask scheduler answers at {address}; check the address") from error
    with client:
        waiting, sent, finished = iter(jobs), {}, as_completed(loop=client.loop)
        topic = f"brainprep progress of {client.id}"
        client.subscribe_topic(topic, lambda event: progress(*event[1]))

        def send(count: int) -> None:
            for job in islice(waiting, count):
                future = client.submit(_run_whole, job, topic, pure=False)
                sent[future.key] = job
                finished.add(future)

        send(_IN_FLIGHT)
        for future in finished:
            job = sent.pop(future.key)
            try:
                job = future.result()
            except Exception as error:
                job.fail(f"the cluster could not run it ({type(error).__name__}); see the workers' logs and memory")
            future.release()
            send(1)
            yield from job.jobs
