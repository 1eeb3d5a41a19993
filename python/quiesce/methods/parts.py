"""Where `workflow.forecast` still looks for one walk of `reduction.tree`."""

from quiesce.reduction.tree import importances as importances
