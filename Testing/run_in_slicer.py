"""Run by the Slicer application with --python-script: opens the module, then runs its self-test."""

import traceback

import slicer

try:
    slicer.util.selectModule("BrainPrep")
    assert slicer.util.getModuleWidget("BrainPrep").panel is not None, "the panel was not built"
    slicer.selfTests["BrainPrep"]()
except Exception:
    traceback.print_exc()
    slicer.util.exit(1)
else:
    slicer.util.exit(0)
