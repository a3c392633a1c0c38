"""The proxy, the publisher or the subscriber of topic_speed.py's flood on ZeroMQ.

A message is one frame that begins with its topic, which is pyzmq's quickest way. No socket has a
high-water mark, since ZeroMQ would drop what passes one.
"""

import sys

import zmq
from numbering import Tally, finish, payloads, tell, wait_for_the_start

TOPIC = b"bench.data "


def open_socket(kind):
    sock = zmq.Context.instance().socket(kind)
    sock.hwm = 0
    return sock


def proxy(inlet, outlet):
    ends = open_socket(zmq.XSUB), open_socket(zmq.XPUB)
    for sock, address in zip(ends, (inlet, outlet), strict=True):
        sock.bind(f"tcp://{address}")
    tell("ready")
    zmq.proxy(*ends)


def publisher(address, count):
    sock = open_socket(zmq.XPUB)
    sock.connect(f"tcp://{address}")
    sock.recv()  # Until the subscription has come, whatever is sent is dropped.
    wait_for_the_start()
    for payload in payloads(int(count)):
        sock.send(TOPIC + payload)
    finish()


def subscriber(address, count):
    sock, tally, start = open_socket(zmq.SUB), Tally(), len(TOPIC)
    sock.subscribe(b"bench.")
    sock.connect(f"tcp://{address}")
    tell("ready")
    for _ in range(int(count)):
        tally.add(sock.recv()[start:])
    finish()


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    {each.__name__: each for each in (proxy, publisher, subscriber)}[role](*arguments)
