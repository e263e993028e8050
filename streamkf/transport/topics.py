"""Endpoints and topics, which publisher and subscriber must agree on."""

import re

from streamkf.errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:9872"
ESTIMATE, STATUS, EVENT, PICTURE = b"estimate/", b"status/", b"event/", b"picture/"
WATCH = b"estima"
"""A subscription to just this prefix brings every estimate, but `--wait` does not count it."""


def topic(kind: bytes, stream: str | None) -> bytes:
    """Return a stream's topic, or with no stream the prefix of all of this kind."""
    return kind if stream is None else kind + stream.encode() + b"/"


def check_endpoint(endpoint: str) -> str:
    """Return the endpoint, or raise an error that shows its form."""
    tcp = re.fullmatch(r"tcp://.+:(\d{1,5}|\*)", endpoint)
    if tcp and (tcp[1] == "*" or int(tcp[1]) < 65536):
        return endpoint
    if re.fullmatch(r"(ipc|inproc)://.+", endpoint):
        return endpoint
    raise InputError(f"'{endpoint}' is not an endpoint; expected one like {DEFAULT_ENDPOINT}.")


def is_local(endpoint: str) -> bool:
    """Return whether only this machine can reach an endpoint that is bound."""
    return bool(re.match(r"ipc:|inproc:|tcp://(127\.[\d.]+|localhost|lo0?|\[::1\]):", endpoint))
