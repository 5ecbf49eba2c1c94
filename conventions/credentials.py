"""Keeping passwords out of messages and results.

A secret is found by its place in a URL, never by its text: to star that out in `user "reader"` would reveal it.
"""

import re
from urllib.parse import unquote

_SECRET_NAME = r"[\w.-]*(?:password|pwd|secret|token|key)[\w.-]* *="
# A user's name may have an @ in it. A path object leaves a URL one slash, and a slip none. C:\ begins a path.
_IN_AUTHORITY = re.compile(r"((?<=:/)/?[^:/]*:|^(?!(?:.*\W)?[A-Za-z]:\\)[^:/]*:(?!/))(.*)(@)", re.DOTALL)
# After an unescaped & or ;, what is no name=value pair is still the secret.
_IN_QUERY = re.compile(rf"({_SECRET_NAME})([^&;]*(?:[&;][^&;=]+(?![^&;]))*)", re.IGNORECASE)
_UNESCAPED = re.compile(r"[@/?#&;=\[\]\s]|%00|%(?![0-9A-Fa-f]{2})")
_IN_MESSAGE = re.compile(rf"\w://\S+|{_SECRET_NAME}[^\s\"']+", re.IGNORECASE)


def is_url(data: object) -> bool:
    return isinstance(data, str) and re.match(r"[A-Za-z][\w+.-]+://", data) is not None


def redacted(url: str) -> str:
    """The URL with its secrets starred out."""
    return _IN_AUTHORITY.sub(r"\1***\3", _IN_QUERY.sub(r"\1***", url))


def scrubbed(message: str, url: str) -> str:
    """A driver's message, with any URL or setting that it quotes redacted."""
    message = message.replace(url, redacted(url))
    return _IN_MESSAGE.sub(lambda quoted: redacted(quoted[0]), message)


def why_not_connected(message: str, url: str) -> str:
    """The same, on one line. A driver that misreads a password quotes pieces of it as the host, so it is not heard."""
    secrets = [match[2] for pattern in (_IN_AUTHORITY, _IN_QUERY) for match in pattern.finditer(url)]
    secrets += [match[1] for match in _IN_AUTHORITY.finditer(url) if "@" in match[1]]
    if any(_UNESCAPED.search(each) or "\ufffd" in unquote(each) for each in secrets):
        return (
            "the reason is withheld, since it could quote the password. Percent-encode that and the user, with "
            "%40 for @, %2F for / and %25 for %"
        )
    return " ".join(scrubbed(message, url).strip().split("\n")[0].split()).rstrip(".")
