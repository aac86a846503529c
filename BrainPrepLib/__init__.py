"""BrainPrep's internals. Programs should import the `brainprep` module, which is kept stable."""

__version__ = "0.7.0"
