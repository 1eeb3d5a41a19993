from quiesce.circuits.dressing import with_twirl_pulses

__all__ = ["with_twirl_pulses"]
