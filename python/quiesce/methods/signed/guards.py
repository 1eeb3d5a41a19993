"""The refusals that the methods share."""

from quiesce.device import Device
from quiesce.errors import NotApplicableError
from quiesce.methods.signed.sites import CHANNELS, Sites


def check_room(sites: Sites, device: Device) -> None:
    """Refuse a circuit that no change of layout could make more or less noisy."""
    if not sites.allowed.any(axis=1).all():
        raise NotApplicableError(
            f"{device.name} has no working place for some of the circuit's gates.",
            "Use another device, or pass calibration= with its true error rates.",
            methods=["zne"],
        )
    if not sites.channels[: len(CHANNELS)].any():
        raise NotApplicableError(
            f"{device.name} publishes no error for the circuit's gates, so there is no noise to "
            "extrapolate along.",
            "Pass calibration=.",
            methods=["zne"],
        )
    if len(set(sites.parts[sites.allowed.any(axis=0)])) <= len(sites.wires):
        raise NotApplicableError(
            f"The circuit fills {device.name}, so every layout uses the same qubits and couplers.",
            methods=["zne"],
        )
