"""From pubs to results: which method, which rounds, and how many shots."""
