# SPDX-License-Identifier: GPL-3.0-or-later
"""An rtl_tcp server for one client, on loopback: rtl_tcp_server.py FILE.cu8 stall|close [split|slow|whole [TUNER]]

It sends the file once, and then stalls or hangs up. It prints its port, and then each command that it gets.
`split` sends pieces of odd sizes. `slow` does so no faster than a stick, whose samples never come in one burst.
"""

import contextlib
import random
import socket
import struct
import sys
import threading
import time
from pathlib import Path

R820T, GAIN_STEPS = 5, 29
SLOW_BYTES_A_SECOND = 500_000


def print_commands(client):
    with contextlib.suppress(OSError):
        while len(command := client.recv(5, socket.MSG_WAITALL)) == 5:
            print(*struct.unpack(">BI", command), flush=True)


def serve(path, ending, manner="whole", tuner=R820T):
    data, sizes = Path(path).read_bytes(), random.Random(0)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(listener.getsockname()[1], flush=True)
        client, _ = listener.accept()
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    reader = threading.Thread(target=print_commands, args=(client,))
    reader.start()
    data, sent = b"RTL0" + struct.pack(">II", int(tuner), GAIN_STEPS) + data, 0
    with contextlib.suppress(OSError):
        while sent < len(data):
            size = (5 if sent < 15 else sizes.choice([1, 3, 777, 30_001])) if manner != "whole" else 1 << 16
            sent += client.send(data[sent : sent + size])
            time.sleep(size / SLOW_BYTES_A_SECOND if manner == "slow" else 0.001)
        if ending == "close":
            client.shutdown(socket.SHUT_WR)
    reader.join()


if __name__ == "__main__":
    serve(*sys.argv[1:])
