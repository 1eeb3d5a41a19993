from quiesce.circuits.decoupling import SEQUENCES

__all__ = ["SEQUENCES"]
