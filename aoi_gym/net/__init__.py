"""A sender and a receiver that keep updates fresh on a real network. They do no I/O."""

from aoi_gym.net.receiver import Receiver, Update
from aoi_gym.net.rules import NEXT_PACKET, START_NEWEST, WAIT
from aoi_gym.net.sender import Sender

__all__ = ["NEXT_PACKET", "START_NEWEST", "WAIT", "Receiver", "Sender", "Update"]
