import quiesce as qs
from tests import devices


def line(size, **options):
    """A simulated chain of qubits, whose only noise is what `options` give it."""
    return qs.Simulator(devices.line(size, **options))


def run(backend, method, pub, precision=None, **options):
    estimator = qs.Estimator(backend, method, **{"seed": 1, "shots": 10**5, "copies": 1, **options})
    return estimator.run([pub], precision=precision).result()[0]
