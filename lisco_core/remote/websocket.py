"""A blocking WebSocket on a connection that httpx has upgraded, so that keys, TLS and proxies are those of a request.

The ready-made client of `websockets` reads in a second thread, which takes longer than a solve. This uses its protocol.
"""

import base64
import contextlib
import os

import httpcore
import httpx
from websockets.frames import DATA_OPCODES, Frame, Opcode
from websockets.protocol import Protocol, Side, State

from lisco_core.errors import LimitError, UnavailableError

_TOO_BIG = 1009
_FAULTS = (httpcore.NetworkError, httpcore.TimeoutException)


def upgrade_headers() -> dict[str, str]:
    key = base64.b64encode(os.urandom(16)).decode()
    return {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": key}


class WebSocket:
    """``response`` is the open 101 answer to a request with `upgrade_headers`."""

    def __init__(self, response: httpx.Response, timeout_s: float | None) -> None:
        self._response = response
        self._network = response.extensions["network_stream"]
        self._timeout_s = timeout_s
        self._protocol = Protocol(Side.CLIENT, max_size=None)

    def exchange(self, frame: bytes | str) -> bytes | str:
        """Send a frame, and return the next that comes."""
        protocol = self._protocol
        if protocol.state is not State.OPEN:
            raise UnavailableError("The stream is closed. Open a new one.")
        try:
            if isinstance(frame, bytes):
                protocol.send_binary(frame)
            else:
                protocol.send_text(frame.encode())
            return self._receive()
        except BaseException as error:
            self.close()  # or, after Ctrl-C or a timeout, this call's answer would pass for the next one's
            if isinstance(error, _FAULTS):
                raise UnavailableError(f"The stream broke off: {error or type(error).__name__}.") from error
            raise

    def close(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(1000)
        with contextlib.suppress(*_FAULTS):
            self._flush(timeout_s=1)
        self._response.close()

    def _receive(self) -> bytes | str:
        protocol = self._protocol
        parts: list[Frame] = []
        while not (parts and parts[-1].fin):
            if protocol.state is not State.OPEN:
                if protocol.close_rcvd is not None and protocol.close_rcvd.code == _TOO_BIG:
                    raise LimitError.at("frame", "is larger than LISCO_MAX_BODY_BYTES.")
                raise UnavailableError(f"The server ended the stream: {protocol.close_rcvd or 'it hung up'}.")
            self._flush(self._timeout_s)
            if data := self._network.read(65536, self._timeout_s):
                protocol.receive_data(data)
            else:
                protocol.receive_eof()
            parts += [e for e in protocol.events_received() if isinstance(e, Frame) and e.opcode in DATA_OPCODES]
        data = b"".join([part.data for part in parts])
        return data.decode() if parts[0].opcode is Opcode.TEXT else data

    def _flush(self, timeout_s: float | None) -> None:
        for data in self._protocol.data_to_send():
            self._network.write(data, timeout_s)
