"""Passwords never reach a message."""

import pytest

from dr_engine.conventions.credentials import redacted, scrubbed


@pytest.mark.parametrize(
    "url", ["postgresql://me:hun@ter2@localhost/db", "postgres://localhost/db?user=me&password=hun%40ter2"]
)
def test_passwords_are_starred_out(url):
    assert "hun" not in redacted(url) and "localhost/db" in redacted(url)
    assert "ter2" not in scrubbed("bad password hun@ter2 for host ter2@localhost", url).replace("ter2@localhost", "")
