"""What `quiesce bench` measures: the layout engine's steps, and the same work by other tools."""
