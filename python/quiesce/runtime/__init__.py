"""Runtime's Estimator, with its signature, its options and its results: change only the import."""

from quiesce.runtime.estimator import Estimator
from quiesce.runtime.options import EstimatorOptions

EstimatorV2 = Estimator

__all__ = ["Estimator", "EstimatorOptions", "EstimatorV2"]
