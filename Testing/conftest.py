import gc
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


@pytest.fixture(scope="session", autouse=True)
def own_settings(tmp_path_factory):
    """A reader's name that a test types must not become the developer's. Slicer is started without its settings."""
    if "PythonQt" not in sys.modules:
        from PySide6.QtCore import QSettings

        QSettings.setDefaultFormat(QSettings.IniFormat)
        QSettings.setPath(QSettings.IniFormat, QSettings.UserScope, str(tmp_path_factory.mktemp("settings")))


@pytest.fixture(scope="module")
def trivial_method(tmp_path_factory):
    """The method "trivial" exists while the module's tests run."""
    import trivial

    (weights := tmp_path_factory.mktemp("trivial") / "trivial.txt").write_text("0")
    with trivial.registered(weights):
        yield


@pytest.fixture(scope="module", autouse=True)
def networks_run_once(request):
    """But not for tests that change a network, or the way in which it computes."""
    import support

    afresh = request.path.parent.name == "training" or request.path.name == "test_devices.py"
    with nullcontext() if afresh else support.networks_run_once():
        yield


def pytest_collection_modifyitems(items):
    """The folders with the longest files go first, so that two processes end together."""
    folders = ("panel", "methods", "study", "formats", "extension", "quality", "cli")
    order = {name: place for place, name in enumerate(folders)}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))


def pytest_collection_finish():
    """The million objects that the imports have made are no garbage, so no collection need go through them."""
    gc.freeze()
