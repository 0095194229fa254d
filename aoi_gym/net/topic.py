"""One topic's updates at the sender: the latest, the one being sent, and those worth repairing."""

import math

from aoi_gym.net.estimate import PathEstimate
from aoi_gym.net.transfer import Transfer
from aoi_gym.net.wire import NO_VERSION, PART_BYTES, SERIALS

_MEMORY_GAPS = 8
_MOST_GIVEN_UP = 4  # in a row; after that only a shorter update may take over


class Topic:
    """
    Attributes:
        waiting: The latest update, if none of it has been sent.
        current: The update that is partly sent.
        damaged: Those that were sent in full and have lost parts, oldest first.
        delivered: The version that the receiver is known to have.
        sent_born: When the last update that was sent in full was born.
        gap, gap_spread: The recent time between offers, and its mean deviation.
        first_lap: The receiver counts laps from that of the last packet which could carry none.
    """

    first_lap, _part_bytes, _delivered_born = 0, PART_BYTES, -math.inf

    def __init__(
        self, name: bytes, weight: float, overhead: int, part_bytes: int, now: float
    ) -> None:
        self._part_bytes = part_bytes
        self.name, self.weight, self.overhead = name, weight, overhead + len(name)
        self.waiting: Transfer | None = None
        self.current: Transfer | None = None
        self.delivered = NO_VERSION
        self.sent_born = now
        self.gap = self.gap_spread = 0.0
        self._latest: Transfer | None = None
        self._last_sent: Transfer | None = None
        self.damaged: list[Transfer] = []
        self._given_up = 0

    def offer(self, data: bytes, now: float, born: float) -> None:
        """`born` is on the clock that the receiver is told."""
        version, laps = (born, 0), 0
        if (latest := self._latest) is not None:
            gap = now - latest.born
            self.gap_spread += (abs(gap - self.gap) - self.gap_spread) / _MEMORY_GAPS
            self.gap += (gap - self.gap) / _MEMORY_GAPS
            now = max(now, latest.born)
            laps, serial = divmod(latest.laps * SERIALS + latest.version[1] + 1, SERIALS)
            version = (max(born, latest.version[0]), serial)
            if version <= latest.version:  # the serial began again, at the same instant
                version = (math.nextafter(latest.version[0], math.inf), 0)
        self.waiting = Transfer(data, version, laps, now, self.overhead, self._part_bytes)
        self._latest = self.waiting

    def next_transfer(self, path: PathEstimate) -> Transfer | None:
        """Whose packet is next, unless the newest update is started."""
        while self.damaged:
            if self._is_worth_repairing(self.damaged[-1], path):
                return self.damaged[-1]
            self.damaged.pop().is_given_up = True
        return self.current or self.waiting

    def is_outdated(self, transfer: Transfer) -> bool:
        return transfer is not self._latest

    def may_start_newest(self) -> bool:
        """Not if that would give up too many in a row: some update must get through."""
        if self.waiting is None or self.current is None:
            return self.waiting is not None
        is_shorter = self.waiting.unsent_bytes < self.current.unsent_bytes
        return is_shorter or self._given_up < _MOST_GIVEN_UP

    def start_newest(self) -> Transfer | None:
        """Give the current update up for the waiting one. None if that is not allowed."""
        if not self.may_start_newest():
            return None
        if self.current is not None:
            self.current.is_given_up, self.current = True, None
            self._given_up += 1
        return self.waiting

    def take_part(self, transfer: Transfer) -> tuple[int, bytes]:
        if transfer is self.waiting:
            self.current, self.waiting = transfer, None
        part = transfer.take_part()
        if not transfer.unsent and transfer is self.current:
            self.current, self._last_sent, self._given_up = None, transfer, 0
            self.sent_born = transfer.born
        elif not transfer.unsent:
            self.damaged.remove(transfer)
        return part

    def note_arrival(self, transfer: Transfer, index: int, is_whole: bool) -> None:
        if transfer.version <= self.delivered:
            return
        transfer.note_arrival(index)
        if is_whole:
            self.delivered, self._delivered_born = transfer.version, transfer.born
            if transfer is self.current:  # its repairs were not needed
                self.current = None
        elif not transfer.unheard and not transfer.is_given_up:
            transfer.check_with_receiver()
            self._note_damage(transfer)

    def note_loss(self, transfer: Transfer, index: int) -> None:
        is_wanted = transfer.version > self.delivered and not transfer.is_given_up
        if is_wanted and index in transfer.unheard:
            transfer.send_again(index)
            self._note_damage(transfer)

    def start_again(self, later_by: float = 0.0) -> None:
        """For a receiver that has nothing. `later_by` is a step of the clock that it is told."""
        if self._latest is not None:
            self.waiting = self._latest = self._latest.afresh(later_by)
        self.current = self._last_sent = None
        self.damaged, self.delivered, self._delivered_born = [], NO_VERSION, -math.inf

    def _note_damage(self, transfer: Transfer) -> None:
        if transfer is not self.current and transfer not in self.damaged:
            self.damaged.append(transfer)
            self.damaged.sort(key=lambda damaged: damaged.version)

    def _is_worth_repairing(self, damaged: Transfer, path: PathEstimate) -> bool:
        """A repair lowers the age until the next update is whole, and delays that one a little.

        Its gain grows while nothing is delivered, so newer updates cannot starve it for ever.
        """
        if damaged.version <= self.delivered:
            return False
        newer = self._last_sent if self._last_sent is not damaged else self.current or self.waiting
        if newer is None:
            return True
        fails = 1 - (1 - path.loss) ** len(newer.unheard)
        bytes_until_newer = newer.unsent_bytes + fails * path.usable_rate * path.round_trip
        gain = (damaged.born - self._delivered_born) * max(bytes_until_newer, 1)
        return gain >= (newer.born - damaged.born) * damaged.unsent_bytes
