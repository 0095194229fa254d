"""One update on its way: which of its parts are still to send, and which to hear of."""

from collections import deque

from aoi_gym.net.wire import PART_BYTES, Version


class Transfer:
    """`unsent_bytes` includes each packet's overhead."""

    def __init__(self, data: bytes, version: Version, overhead: int) -> None:
        self.data, self.version, self.born = data, version, version[0]
        self.count = max(-(-len(data) // PART_BYTES), 1)
        self.is_given_up = False
        self._overhead = overhead
        self._was_checked = False
        self._send_all()

    def take_part(self) -> tuple[int, bytes]:
        index = self.unsent.popleft()
        part = self.data[index * PART_BYTES : (index + 1) * PART_BYTES]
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
        return min(len(self.data) - index * PART_BYTES, PART_BYTES) + self._overhead
