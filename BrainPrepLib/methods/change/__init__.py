"""Comparing two visits: making their scans alike, and the network that finds changed lesions in them."""
