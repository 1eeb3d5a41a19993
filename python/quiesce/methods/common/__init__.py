"""Steps that several methods take.

`amplified` folds gates and `injected` samples Paulis. Either gives a `series` in the noise level,
which `adaptive` fits, and of whose correction `shrinking` holds back what is mostly shot noise.
`signed/` puts weights on layouts.
"""
