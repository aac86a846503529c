"""`python -m brainprep check`, as on a machine with only the six packages that it may need, and what those bring.

The arguments name the steps to run; without any, all are run. Every method's module is imported in either case.
"""

import importlib.metadata
import pkgutil
import runpy
import sys
from pathlib import Path

from packaging.requirements import Requirement


def with_dependencies(name):
    listed = [Requirement(line) for line in importlib.metadata.requires(name) or ()]
    needed = [each.name for each in listed if each.marker is None or each.marker.evaluate({"extra": ""})]
    return {importlib.metadata.metadata(name)["Name"]}.union(*map(with_dependencies, needed))


allowed = set().union(*map(with_dependencies, ["torch", "numpy", "scipy", "nibabel", "pillow", "safetensors"]))
for module, packages in importlib.metadata.packages_distributions().items():
    if allowed.isdisjoint(packages) and module not in {"brainprep", "BrainPrepLib", *sys.stdlib_module_names}:
        sys.modules[module] = None  # importing it now raises ImportError
assert sys.modules["tqdm"] is sys.modules["threadpoolctl"] is sys.modules["SimpleITK"] is None
sys.path.insert(0, str(Path(__file__).parents[2]))

from BrainPrepLib.device_check.steps import SampleSteps  # noqa: E402
from BrainPrepLib.methods.registry import ANALYSES, METHODS  # noqa: E402

for name in [method.logic for method in METHODS.values()] + [analysis.derive for analysis in ANALYSES]:
    pkgutil.resolve_name(name)
titles, every_step = sys.argv[1:], SampleSteps().by_title()
SampleSteps.by_title = lambda self: {title: every_step[title] for title in titles or every_step}
sys.argv[1:] = ["check"]
runpy.run_module("brainprep", run_name="__main__")
