"""`AdaptiveSender`: estimate, solve, act, and again."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from aoi_gym.adaptive.counts import Counts
from aoi_gym.exact.coarse.quick_rules import rule_for
from aoi_gym.exact.coarse.rule import CoarseRule
from aoi_gym.link import AGE_LIMIT, Link, sender_keywords
from aoi_gym.policies.base import Policy
from aoi_gym.policies.fixed import AlwaysSkip
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import true_or_false, whole_number
from aoi_gym.support.errors import LimitError
from aoi_gym.support.moved import upgraded_by

_SHORTEST_ROUND = 64  # slots
_ROUNDS_A_MEMORY = 5
_CURIOSITY = 25  # after n arrivals, the share sqrt(this / n) of a round explores
_LONGEST_SIZE = AGE_LIMIT // 4


class AdaptiveSender:
    """Learns a link while it sends on it. Call it at each arrival and each finish, in order.

    It counts gaps, sizes and losses, and in rounds that grow by a quarter solves the link that they
    suggest. Until it has an estimate it never preempts. Nor does it at the start of each round if
    sizes are hidden or there is a price, since its own rule might then hide what it has to learn.
    It draws no random numbers.

    Args:
        buffer, hidden, penalty, price: The kind of sender and its goal, as for `Link`.
        memory: For a link that changes: the slots over which a count fades by a factor of e.
            None never forgets.

    Attributes:
        estimate: The `Link` that it last solved, or None.
        exploring_share: The share of this round in which it never preempts.
        next_round: The slot from which it solves again.

    Raises:
        ValueError, TypeError: An argument is out of range or of the wrong kind.
    """

    __setstate__ = upgraded_by("adaptive_sender")

    def __init__(
        self,
        *,
        buffer: bool = False,
        hidden: bool = False,
        penalty: str | Iterable[float] = "age",
        price: float = 0.0,
        memory: int | None = None,
    ) -> None:
        kind = Link(buffer=buffer, hidden=hidden, penalty=penalty, price=price)
        self.kind = sender_keywords(kind)
        self._buffer, self._hidden = kind.buffer, kind.hidden
        self._memory = math.inf if memory is None else whole_number("memory", memory)
        self.counts, self.exploring_share = Counts(), 1.0
        self.estimate: Link | None = None
        self._rule: CoarseRule | None = None
        self._learned_for = 0
        self.restart()

    def restart(self) -> None:
        """Begin again with an idle link and a new clock, and keep what was learned."""
        self._now: int | None = None
        self._last_arrival: int | None = None
        self._held: tuple[int, int] | None = None  # its arrival's slot, and its size
        self.busy = self._spared = False
        self._round_began = self._exploring_until = self.next_round = 0
        self._freshest = self._born = self._started = self._size = 0

    @property
    def policy(self) -> Policy:
        """The rule that it follows now, exploration aside, for `evaluate` and `simulate`."""
        return self._rule or AlwaysSkip()

    def on_arrival(self, slot: int, size: int | None = None) -> bool:
        """Decide on an update. Call `on_finish` first if the link fell free at this slot.

        Args:
            slot: The number of the slot that is beginning, on any clock.
            size: The slots that the update would take. With hidden sizes it is ignored.

        Returns:
            True to start it now, and drop any update in service. False to skip it: with a buffer
            on a busy link, hold it in place of any other; else drop it.

        Raises:
            ValueError, TypeError: `slot` is before the last, or `size` is missing or too large.
        """
        slot, counts = self._advance(slot), self.counts
        if self._hidden:
            size = _LONGEST_SIZE
        elif type(size) is not int or not 0 < size <= _LONGEST_SIZE:
            size = _checked_size(size)
        if slot >= self.next_round:
            self.begin_round(slot)
        if self._last_arrival is not None and slot > self._last_arrival:
            counts.gaps[slot - self._last_arrival] += 1
        if not self._hidden:
            counts.sizes[size] += 1
        self._last_arrival = slot
        sent = slot - self._started if self.busy else 0  # a held update yields in its first slot
        switch = self._decide(slot, sent, size)
        self._held = (slot, size) if self._buffer and sent and not switch else None
        if switch and sent and self._hidden:
            counts.outlasted[min(sent, _LONGEST_SIZE)] += 1
        if switch:
            self._start(slot, slot, size)
        elif not sent:
            self.busy = False
        return switch

    def on_finish(self, slot: int, delivered: bool = True) -> bool:
        """Note that the update in service has ended by itself.

        Args:
            slot: The first slot in which the link is free.
            delivered: False if the update was lost.

        Returns:
            Whether an update is held. If so, start it in this slot, unless another arrives in it.

        Raises:
            ValueError: Nothing was in service before `slot`.
        """
        if not self.busy or slot <= self._started:
            raise ValueError(
                f"no update was in service before slot {slot}; call on_finish once for each "
                "update that ends, with the first slot after it"
            )
        delivered = delivered is True or true_or_false("delivered", delivered)
        slot, held = self._advance(slot), self._held
        self.counts.fates[int(delivered)] += 1
        if self._hidden:
            self.counts.sizes[min(slot - self._started, _LONGEST_SIZE)] += 1
        if delivered:
            self._freshest = self._born
        self.busy, self._held = False, None
        if held:
            self._start(slot, *held)
        return self.busy

    @property
    def explores(self) -> bool:
        """Whether it sometimes departs from `policy`, which might else hide what it must learn."""
        return bool(self._hidden or self.kind["price"] > 0)

    def count_round(self, slots: Array, sizes: Array, deliveries: int) -> None:
        """In place of the two calls above, for a round that was played by `policy`, with no loss.

        Args:
            slots, sizes: Those of its arrivals, in order.
            deliveries: How many updates got through.
        """
        earlier = slots[0] if self._last_arrival is None else self._last_arrival
        gaps = np.diff(slots, prepend=earlier)
        for counts, values in ((self.counts.gaps, gaps[gaps > 0]), (self.counts.sizes, sizes)):
            for value, times in np.column_stack(np.unique(values, return_counts=True)).tolist():
                counts[value] += times
        self.counts.fates[1] += deliveries
        self._last_arrival = self._advance(int(slots[-1]))

    def begin_round(self, slot: int) -> None:
        """Solve the estimate now. `on_arrival` does so by itself when a round is over."""
        slot = self._advance(slot)
        try:
            if estimate := self.counts.link(self.kind):
                self._rule, self.estimate = rule_for(estimate), estimate
        except LimitError as error:
            warnings.warn(f"the adaptive sender keeps its last rule: {error}", stacklevel=2)
        passed, seen = slot - self._round_began, sum(self.counts.gaps.values())
        self._learned_for += passed
        self.counts.fade(math.exp(-passed / self._memory))
        length = int(min(self._learned_for // 4, self._memory / _ROUNDS_A_MEMORY))
        self._round_began, self.next_round = slot, slot + max(length, _SHORTEST_ROUND)
        share = min(math.sqrt(_CURIOSITY / max(seen, 1)), 1.0)
        self.exploring_share = share if self.explores else 0.0
        self._exploring_until = slot + int(self.exploring_share * (self.next_round - slot))

    def _advance(self, slot: int) -> int:
        if type(slot) is not int:
            slot = whole_number("slot", slot, least=0)
        if self._now is None:
            self._freshest, self._round_began, self.next_round = slot - 1, slot, slot
        elif slot < self._now:
            raise ValueError(
                f"slot {slot} is before the last one, {self._now}; call in order of time, or "
                "restart() for a new clock"
            )
        self._now = slot
        return slot

    def _decide(self, slot: int, sent: int, arrival: int) -> bool:
        if self._rule is None or (self._spared if sent else slot < self._exploring_until):
            return not sent
        remaining = max(self._size - sent, 1) if sent else 0
        size = self._size + self._started - self._born if sent else 0
        return self._rule.switches(slot - self._freshest, remaining, size, arrival)

    def _start(self, slot: int, born: int, size: int) -> None:
        self.busy, self._started, self._born, self._size = True, slot, born, size
        self._spared = slot < self._exploring_until


def _checked_size(size: object) -> int:
    if size is None:
        raise TypeError("on_arrival needs the update's size, unless the sender has hidden=True")
    if (slots := whole_number("size", size)) > _LONGEST_SIZE:
        raise LimitError(f"size may be at most {_LONGEST_SIZE:,}, got {size}; use longer slots")
    return slots
