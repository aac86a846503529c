"""k-strip: skull stripping in k-space (Rempe et al.)."""
