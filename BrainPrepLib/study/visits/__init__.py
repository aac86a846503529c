"""A patient's visits: which series belong together, and what each takes from the others."""
