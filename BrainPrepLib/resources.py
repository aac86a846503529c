"""Where the bundled files are."""

from pathlib import Path

_LIBRARY = Path(__file__).resolve().parent

# A wheel keeps them inside the library; a checkout and a Slicer package keep them beside it.
ROOT = _LIBRARY / "Resources" if (_LIBRARY / "Resources").is_dir() else _LIBRARY.parent / "Resources"

_DOCS = _LIBRARY / "docs" if (_LIBRARY / "docs").is_dir() else _LIBRARY.parent / "docs"

MANUAL = _DOCS / "tutorial.md"
ICON = ROOT / "Icons" / "BrainPrep.png"
MODELS = ROOT / "Models"
SAMPLE = ROOT / "Samples" / "Colin27.nii.gz"
TEMPLATE = ROOT / "Templates" / "MNI152NLin2009aSym_T1w.nii.gz"
