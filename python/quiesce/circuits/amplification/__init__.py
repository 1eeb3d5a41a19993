"""Amplifying a circuit's noise without changing what it computes."""
