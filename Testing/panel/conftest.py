"""The scenarios here run on the viewer, and under `make test-slicer` on the Slicer application."""

import pytest
from users import IN_SLICER, SlicerUser, ViewerUser

collect_ignore = ["test_viewer.py", "test_pythonqt.py"] if IN_SLICER else ["test_slicer.py"]


@pytest.fixture(scope="module")
def lasting_user(trivial_method):
    user = SlicerUser() if IN_SLICER else ViewerUser()
    yield user
    user.close()


@pytest.fixture
def user(lasting_user, caplog, request):
    lasting_user.method = "trivial" if request.node.get_closest_marker("trivial") else "npp"
    lasting_user.start_afresh()
    yield lasting_user
    lasting_user.do(lasting_user.reviewer.close)
    assert not [entry for entry in caplog.get_records("call") if entry.exc_info]
