from . import circuit, execution, layouts, liouville, mitigation, pauli

__all__ = ["__version__", "circuit", "execution", "layouts", "liouville", "mitigation", "pauli"]
__version__: str
