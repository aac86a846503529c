"""The scenarios here run on the viewer, and under `make test-slicer` on the Slicer application."""

import functools
from contextlib import nullcontext

import pytest
from users import IN_SLICER, SlicerUser

from BrainPrepLib.methods.core.settings import Settings
from clock import ClockedUser
from forks import forked_workers

collect_ignore = ["test_viewer.py", "test_pythonqt.py"] if IN_SLICER else ["test_slicer.py"]


@functools.cache
def shared_user():
    """One window and one worker serve all the files of this folder, since a worker takes seconds to start."""
    return SlicerUser() if IN_SLICER else ClockedUser()


def share_a_user(item, other):
    """In Slicer a file's last test may reload the module, which replaces the panel."""
    return other is not None and (other.path == item.path if IN_SLICER else other.path.parent == item.path.parent)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item, nextitem):
    try:
        return (yield)
    finally:
        if shared_user.cache_info().currsize and not share_a_user(item, nextitem):
            shared_user().close()
            shared_user.cache_clear()


@pytest.fixture(scope="module")
def workers(trivial_method):
    """In Slicer they are started as a user's are."""
    with nullcontext() if IN_SLICER else forked_workers():
        yield


@pytest.fixture
def user(workers, caplog, request):
    user = shared_user()
    user.method = "trivial" if request.node.get_closest_marker("trivial") else "npp"
    user.options = {"voxel_size": "3"} if request.node.get_closest_marker("coarse") else {}
    user.start_afresh()
    yield user
    user.do(user.reviewer.close)
    user.method, user.options = "npp", {}  # the trivial method may be gone when the window closes
    user.do(user.session.configure, Settings(user.method))
    assert not [entry for entry in caplog.get_records("call") if entry.exc_info]
