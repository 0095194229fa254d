"""A sender and a receiver that keep updates fresh on a real network, and a thin layer for UDP."""

from aoi_gym.net.receiver import Receiver, Update
from aoi_gym.net.rules import NEXT_PACKET, OBSERVED, START_NEWEST, WAIT
from aoi_gym.net.sender import Sender
from aoi_gym.net.udp import Connection, Listener, connect, listen

__all__ = [
    "NEXT_PACKET",
    "OBSERVED",
    "START_NEWEST",
    "WAIT",
    "Connection",
    "Listener",
    "Receiver",
    "Sender",
    "Update",
    "connect",
    "listen",
]
