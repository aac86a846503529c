"""The folder's lock beside earlier releases, on NFS, and on a share that has no locks."""

import errno
import os
import threading

import pytest

from BrainPrepLib.study.storage.locks import BusyError, locked, without_waiting

fcntl = pytest.importorskip("fcntl")


def as_released(out):
    """Take the lock as every release so far does. Gives None if it is held."""
    descriptor = os.open(out / ".lock", os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def failing(function, number, times):
    errors = iter(range(times))

    def replacement(*arguments, **named):
        if next(errors, None) is not None:
            raise OSError(number, os.strerror(number))
        return function(*arguments, **named)

    return replacement


def test_an_earlier_release_and_this_one_exclude_each_other(tmp_path, monkeypatch):
    theirs, waiting, seen = as_released(tmp_path), threading.Event(), []
    with pytest.raises(BusyError), without_waiting(), locked(tmp_path):
        pass

    def flock(*arguments, real=fcntl.flock):
        try:
            real(*arguments)
        finally:
            waiting.set()

    def write():
        with locked(tmp_path):
            seen.append(as_released(tmp_path))

    monkeypatch.setattr(fcntl, "flock", flock)
    (waiter := threading.Thread(target=write, daemon=True)).start()
    waiting.wait()
    assert seen == []
    (tmp_path / ".lock").unlink()  # so the file that the waiter has open is no longer the lock
    os.close(theirs)
    waiter.join()
    assert (seen, os.listdir(tmp_path)) == ([None], [])


@pytest.mark.parametrize(("module", "name"), [(os, "open"), (fcntl, "flock"), (os, "fstat")])
def test_a_lock_file_that_nfs_calls_stale_is_opened_again(tmp_path, monkeypatch, module, name):
    with monkeypatch.context() as patch:
        patch.setattr(module, name, failing(getattr(module, name), errno.ESTALE, 3))
        with locked(tmp_path):
            assert as_released(tmp_path) is None


def test_a_folder_that_stays_stale_is_an_error(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Stale"):
        patch.setattr(os, "open", failing(os.open, errno.ESTALE, 1000))
        with locked(tmp_path):
            pass


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_share_without_locks_can_be_written_to(tmp_path, monkeypatch, number):
    monkeypatch.delattr(errno, "EDEADLOCK", raising=False)  # as on macOS
    monkeypatch.setattr(fcntl, "flock", failing(fcntl.flock, number, 1000))
    with locked(tmp_path):
        (tmp_path / "first").touch()
    with without_waiting(), locked(tmp_path):
        (tmp_path / "second").touch()
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]
