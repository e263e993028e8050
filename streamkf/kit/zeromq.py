"""The kit's part for ZeroMQ sockets. It is apart so that other drivers do not load ZeroMQ."""

from streamkf.transport.curve import guarded, identify
from streamkf.transport.publisher import bind
from streamkf.transport.subscriber import REFUSALS
from streamkf.transport.topics import check_endpoint

__all__ = ["REFUSALS", "bind", "check_endpoint", "guarded", "identify"]
