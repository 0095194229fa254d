"""Puts updates together from their parts, within a limit on memory."""

from collections import OrderedDict

from aoi_gym.net.wire import Version

MOST_PARTIAL_BYTES = 48 * 2**20
MOST_PARTIAL_UPDATES = 1024
_BYTES_A_PART = 128  # what Python needs to hold one, beside its content

Key = tuple[str, Version, int]  # the topic, the version, and the number of parts


class Assembly:
    """The partial updates. Past a limit, the one that has waited longest for a part is dropped."""

    def __init__(self) -> None:
        self._partial: OrderedDict[Key, dict[int, bytes]] = OrderedDict()
        self.held_bytes = 0

    def add(self, key: Key, index: int, part: bytes) -> bytes | None:
        """The update's data, if this part was the last one missing."""
        parts = self._partial.get(key)
        if parts is None:
            parts = self._partial[key] = {}
        else:
            self._partial.move_to_end(key)
        if index not in parts:
            parts[index] = part
            self.held_bytes += len(part) + _BYTES_A_PART
        topic, version, count = key
        if len(parts) == count:
            self._drop_up_to(topic, version)
            return b"".join([parts[index] for index in range(count)])
        while self.held_bytes > MOST_PARTIAL_BYTES or len(self._partial) > MOST_PARTIAL_UPDATES:
            self._drop(next(iter(self._partial)))
        return None

    def _drop_up_to(self, topic: str, version: Version) -> None:
        for key in [key for key in self._partial if key[0] == topic and key[1] <= version]:
            self._drop(key)

    def _drop(self, key: Key) -> None:
        parts = self._partial.pop(key)
        self.held_bytes -= sum(map(len, parts.values())) + len(parts) * _BYTES_A_PART
