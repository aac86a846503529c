"""The `brainprep` command."""

import os

# NumPy reads this when it is imported. Its idle threads then sleep, where they would spin on a core that is needed.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
