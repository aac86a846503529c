import os
import sys
from contextlib import nullcontext

import pytest
from hypothesis import settings

if "PythonQt" not in sys.modules:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def without_fsync():
    import support

    with support.without_fsync():
        yield


@pytest.fixture(scope="module")
def trivial_method(tmp_path_factory):
    """The method "trivial" exists while the module's tests run."""
    import trivial

    (weights := tmp_path_factory.mktemp("trivial") / "trivial.txt").write_text("0")
    with trivial.registered(weights):
        yield


@pytest.fixture(scope="module", autouse=True)
def networks_run_once(request):
    """Many scenarios start from the same scan. The tests of the methods themselves share nothing."""
    import support

    with support.networks_run_once() if request.path.parent.name in ("panel", "study", "cli") else nullcontext():
        yield


def pytest_collection_modifyitems(items):
    """The folders with the longest files go first, so that two processes end together."""
    order = {"panel": 0, "study": 1, "training": 2, "extension": 3, "cli": 4, "methods": 5}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))
