"""ZeroMQ: the publisher, the subscriber, the bytes on the wire, and CURVE keys."""
