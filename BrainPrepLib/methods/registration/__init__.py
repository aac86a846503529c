"""Templates, the deformable warp, and aligning a visit's series with each other."""
