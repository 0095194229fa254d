"""What was last yielded from senders whose sessions have ended, so that it is not yielded again."""

from collections import OrderedDict

from aoi_gym.net.wire import Version

MOST_REMEMBERED = 65_536  # pairs of a sender and a topic

Latest = dict[str, Version]


class History:
    def __init__(self) -> None:
        self._by_sender: OrderedDict[int, Latest] = OrderedDict()
        self._count = 0

    def keep(self, sender: int, latest: Latest) -> None:
        if latest:
            self._count += len(latest) - len(self._by_sender.pop(sender, ()))
            self._by_sender[sender] = latest
        while self._count > MOST_REMEMBERED:
            self._count -= len(self._by_sender.popitem(last=False)[1])

    def take(self, sender: int) -> Latest:
        latest = self._by_sender.pop(sender, {})
        self._count -= len(latest)
        return latest
