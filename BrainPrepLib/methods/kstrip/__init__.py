"""k-strip: skull stripping in k-space (Rempe et al., 2024)."""
