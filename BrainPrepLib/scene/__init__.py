"""Results as MRML nodes, the views of them, and what the panel does to both. No Qt."""
