"""The process that runs the networks, and its client."""
