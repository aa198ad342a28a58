"""Just enough of a Redis client to set servers up and to time commands."""

import socket
import time
from collections.abc import Callable, Iterable, Sequence

Command = Sequence[object]


class ServerError(Exception):
    """An error reply."""


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.replies = self.socket.makefile("rb")

    def call(self, *command: object) -> bytes:
        return self.pipeline([command])[0]

    def pipeline(self, commands: Iterable[Command]) -> list[bytes]:
        frames = [encode(command) for command in commands]
        self.socket.sendall(b"".join(frames))
        return [self.read() for _ in frames]

    def read(self) -> bytes:
        """A scalar's text; an aggregate's elements are joined by spaces."""
        line = self.replies.readline()
        kind, text = line[:1], line[1:-2]
        if kind in (b"-", b""):
            raise ServerError(text.decode() or "the connection closed")
        if kind == b"$" and int(text) >= 0:
            return self.replies.read(int(text) + 2)[:-2]
        if kind == b"*":
            return b" ".join([self.read() for _ in range(int(text))])
        return text


def encode(command: Command) -> bytes:
    args = [str(arg).encode() for arg in command]
    return b"*%d\r\n" % len(args) + b"".join(b"$%d\r\n%s\r\n" % (len(arg), arg) for arg in args)


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except (OSError, ServerError):
            pass
        time.sleep(0.05)
    raise TimeoutError(f"gave up waiting for {what}")
