import socket

import pytest


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """The clients are the real ones, so a gap in a stand-in must not become a request."""

    def refuse(*args, **kwargs):
        raise AssertionError("a vendor's client tried to use the network")

    for name in ("connect", "connect_ex", "sendto"):
        monkeypatch.setattr(socket.socket, name, refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
