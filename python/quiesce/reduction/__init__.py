"""Reductions: a problem as smaller ones, and the way back from their values to its own.

A plan is a tree, whose leaves are the plans of methods. `tree` defines its nodes and walks.

| Reduction | Smaller problems | Way back |
|---|---|---|
| Cut, absorb, split | `cones`, `cutting` | `sums.Sum` |
| Commuting groups | `grouping` | `sums.Sum` |
| Spare the hopeless | `workflow.auto` | `sums.Sum` |
| Copies | The same circuits on other qubits, in the same shots | `copies.Copies` |
| Several devices | The same problem on each | `devices.DeviceMean` |
| A learned noise model | The same problem, after the probes | `learned.LearnedModel` |
| Conserved operators | `postselection.expanded` | `postselection.Postselection` |
"""

# A saved plan may name any node, so each must have told the codec its name.
from quiesce.reduction import copies, devices, learned, postselection, sums  # noqa: F401
