"""One update on its way: which of its parts are still to send, and which to hear of."""

from collections import deque

from aoi_gym.net.wire import PART_BYTES, Version


class Transfer:
    """
    Attributes:
        version: As the receiver gets it. `laps` has its serial's high bits.
        born: On the sender's steady clock.
        unsent_bytes: With each packet's overhead.
    """

    laps, _part_bytes = 0, PART_BYTES  # in older pickles

    def __init__(
        self, data: bytes, version: Version, laps: int, born: float, overhead: int, part_bytes: int
    ) -> None:
        self.data, self.version, self.laps, self.born = data, version, laps, born
        self.count, self._part_bytes = max(-(-len(data) // part_bytes), 1), part_bytes
        self.is_given_up = False
        self._overhead = overhead
        self._was_checked = False
        self._send_all()

    @property
    def next_bytes(self) -> int:
        return self._packet_bytes(self.unsent[0])

    def afresh(self, later_by: float) -> "Transfer":
        """With nothing sent, and its version's time moved."""
        version = (self.version[0] + later_by, self.version[1])
        return Transfer(self.data, version, self.laps, self.born, self._overhead, self._part_bytes)

    def take_part(self) -> tuple[int, bytes]:
        index = self.unsent.popleft()
        part = self.data[index * self._part_bytes : (index + 1) * self._part_bytes]
        self.unsent_bytes -= len(part) + self._overhead
        return index, part

    def send_again(self, index: int) -> None:
        if index not in self.unsent:
            self.unsent.appendleft(index)
            self.unsent_bytes += self._packet_bytes(index)

    def note_arrival(self, index: int) -> None:
        self.unheard.discard(index)

    def check_with_receiver(self) -> None:
        """Every part has arrived, yet the receiver has not said that the update is whole.

        That word may have been lost, so one part asks again. Failing that, the receiver has
        restarted or run out of room, and needs them all.
        """
        if self._was_checked:
            self._send_all()
        else:
            self.unheard.add(self.count - 1)
            self.send_again(self.count - 1)
        self._was_checked = not self._was_checked

    def _send_all(self) -> None:
        self.unsent = deque(range(self.count))
        self.unheard = set(self.unsent)
        self.unsent_bytes = len(self.data) + self.count * self._overhead

    def _packet_bytes(self, index: int) -> int:
        return min(len(self.data) - index * self._part_bytes, self._part_bytes) + self._overhead
