import os
import sys

from hypothesis import settings

if "PythonQt" not in sys.modules:
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
