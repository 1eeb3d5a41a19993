from . import circuit, dressing, execution, grouping, layouts, liouville, mitigation, pauli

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
]
__version__: str
