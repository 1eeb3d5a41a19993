"""The contract between methods, the workflow and the back ends."""
