from . import circuit, execution, exposure, layouts, liouville, mitigation

__all__ = ["__version__", "circuit", "execution", "exposure", "layouts", "liouville", "mitigation"]
__version__: str
