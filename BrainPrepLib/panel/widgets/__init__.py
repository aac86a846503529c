"""The parts that pages share, and those that stay in sight on every page."""
