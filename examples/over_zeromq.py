"""Carry aoi_gym.net's packets over ZeroMQ in place of UDP. It needs `pip install pyzmq`.

The sender keeps little in flight, so the queues of ZeroMQ and of TCP below it stay short.
"""

import time

import zmq

from aoi_gym import net


def main(seconds: float = 1.0) -> list[net.Update]:
    with (
        zmq.Context() as context,
        context.socket(zmq.PAIR) as near,
        context.socket(zmq.PAIR) as far,
    ):
        near.linger = far.linger = 0
        near.connect(f"tcp://127.0.0.1:{far.bind_to_random_port('tcp://127.0.0.1')}")
        poller = zmq.Poller()
        poller.register(near, zmq.POLLIN)
        poller.register(far, zmq.POLLIN)

        sender, receiver, updates = net.Sender(), net.Receiver(), []
        began, offered, frames = time.monotonic(), 0, round(30 * seconds)
        while (
            offered < frames or not sender.is_settled
        ) and time.monotonic() < began + seconds + 10:
            next_frame_at = began + offered / 30 if offered < frames else began + seconds + 10
            wait = min(next_frame_at, sender.wake_at or next_frame_at) - time.monotonic()
            ready = dict(poller.poll(max(1000 * wait, 0)))

            if far in ready:  # the receiving end, which is usually another program
                update, reply = receiver.receive(far.recv(), time.monotonic())
                if reply is not None:
                    far.send(reply)
                if update is not None:
                    updates.append(update)

            if near in ready:  # the sending end
                sender.receive(near.recv(), time.monotonic())
            if offered < frames and time.monotonic() >= next_frame_at:
                sender.offer(offered.to_bytes(2) * 2500, time.monotonic(), topic="camera")
                offered += 1
            for packet in sender.poll(time.monotonic()):
                near.send(packet)
    return updates


if __name__ == "__main__":
    last = main()[-1]
    delay = 1000 * (last.received - last.born)
    print(f"The last frame, number {int.from_bytes(last.data[:2])}, arrived after {delay:.1f} ms.")
