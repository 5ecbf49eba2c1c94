"""Keeping passwords out of messages and results."""

import re
from urllib.parse import unquote

_IN_AUTHORITY = re.compile(r"(?<=://)([^:/@]*:)(.*)(@)", re.DOTALL)
_IN_QUERY = re.compile(r"([\w.-]*(?:password|pwd|secret|token|key)[\w.-]*=)([^&;]*)()", re.IGNORECASE)


def is_url(data: object) -> bool:
    return isinstance(data, str) and re.match(r"[A-Za-z][\w+.-]+://", data) is not None


def redacted(url: str) -> str:
    """The URL with its secrets starred out."""
    return _IN_AUTHORITY.sub(r"\1***\3", _IN_QUERY.sub(r"\1***", url))


def scrubbed(message: str, url: str) -> str:
    """A driver's message without any of the URL's secrets, in either spelling."""
    found = [match[2] for pattern in (_IN_AUTHORITY, _IN_QUERY) for match in pattern.finditer(url)]
    # A driver that misparses an unescaped password quotes pieces of it as the host or port.
    pieces = [piece for secret in found for piece in re.split(r"[@/:?#&]", secret) if len(piece) > 1]
    for secret in sorted({*found, *map(unquote, found), *pieces} - {""}, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
