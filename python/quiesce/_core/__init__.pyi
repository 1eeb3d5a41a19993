from . import circuit, dressing, execution, grouping, layouts, liouville, mitigation, pauli, qasm3

__all__ = [
    "__version__",
    "circuit",
    "dressing",
    "execution",
    "grouping",
    "layouts",
    "liouville",
    "mitigation",
    "pauli",
    "qasm3",
]
__version__: str
