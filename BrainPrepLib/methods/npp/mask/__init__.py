"""NPP's mask at the scan's own resolution."""
