"""A finished run: combined, judged, shown and saved."""
