# SPDX-License-Identifier: GPL-3.0-or-later
"""A process that stands between gr-osmosdr and an rtl_tcp server.

Left to itself, gr-osmosdr's client tries a missing server for ever while it holds the GIL, spins when the server hangs
up, and cannot be stopped while it waits for data. It does give up on a reset connection. So we connect to the server,
and this process passes the bytes on and resets the client's connection when either the server or its parent ends.

Run as a script with two inherited sockets: the server's connection, and a loopback listener for the client.
"""

import fcntl
import os
import select
import signal
import socket
import struct
import sys
import termios
import time

GREETING_LEN = 12


def relay(server: socket.socket, listener: socket.socket, greeting: bytes) -> None:
    parent = sys.stdin.fileno()
    if parent in select.select([listener, parent], [], [])[0]:
        return
    client, _ = listener.accept()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.sendall(greeting)
    server.setblocking(True)
    while parent not in (ready := select.select([server, client, parent], [], [])[0]):
        try:
            if client in ready:
                command = client.recv(4096)
                if not command:
                    return
                server.sendall(command)
            if server in ready:
                data = server.recv(1 << 16)
                if not data:
                    break
                client.sendall(data)
        except OSError:
            break
    # A reset drops what is still unsent, so let the client fetch it first.
    deadline = time.monotonic() + 2
    while struct.unpack("i", fcntl.ioctl(client, termios.TIOCOUTQ, b"\0" * 4))[0] and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.2)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    relay(socket.socket(fileno=int(sys.argv[1])), socket.socket(fileno=int(sys.argv[2])), bytes.fromhex(sys.argv[3]))
    os._exit(0)
