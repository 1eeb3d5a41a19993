"""The four papers' main tables and figures, from the public API. `make papers` runs them."""
