"""Finding the earlier attempt at a run, in a file or in memory, so that no shot is paid twice."""
