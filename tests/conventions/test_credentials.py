"""Passwords never reach a message."""

import pytest

from dr_engine import OptionError, curve
from dr_engine.conventions.credentials import redacted, scrubbed, why_not_connected


@pytest.mark.parametrize(
    "url, shown",
    [
        ("postgresql://me:hun@ter2@localhost/db", "postgresql://me:***@localhost/db"),
        ("postgres://localhost/db?password=hun%40ter2&user=me", "postgres://localhost/db?password=***&user=me"),
        ("postgres://localhost/db?password=hun&ter2&user=me", "postgres://localhost/db?password=***&user=me"),
        ("postgresql://me@site:hunter2@localhost/db", "postgresql://me@site:***@localhost/db"),
        ("postgresql://me@localhost:5432/db", "postgresql://me@localhost:5432/db"),
        ("postgresql:/me:hunter2@localhost/db", "postgresql:/me:***@localhost/db"),
        ("me:hunter2@localhost/db", "me:***@localhost/db"),
        ("host=localhost password = hunter2", "host=localhost password =***"),
        ("sc://localhost/;token=hunter2;user_id=me", "sc://localhost/;token=***;user_id=me"),
    ],
)
def test_passwords_are_starred_out(url, shown):
    assert redacted(url) == shown
    assert scrubbed(f"cannot open {url} today", url) == f"cannot open {shown} today"


@pytest.mark.parametrize("password", ["me", "localhost", "failed", "e"])
def test_a_password_is_found_by_its_place_alone(password):
    message = 'connection to localhost failed for user "me"'
    assert why_not_connected(message, f"postgresql://me:{password}@localhost/db") == message


@pytest.mark.parametrize("password", ["hun@ter2", "hun/ter2", "hun ter2", "hun%zzter2", "hun%ffter2", "hun%00ter2"])
def test_a_driver_that_may_quote_part_of_a_password_is_not_heard(password):
    assert "ter2" not in why_not_connected("unknown host ter2", f"postgresql://me:{password}@localhost/db")


def test_an_unescaped_user_and_a_url_in_the_wrong_place():
    assert "ter2" not in why_not_connected("bad port hunter2", "postgresql://me@site:hunter2@localhost/db")
    with pytest.raises(OptionError, match="^`output_table=` needs a table's name. Give the URL as the data.$"):
        curve("a.csv", output_table="postgresql://me:hunter2@localhost/db")


@pytest.mark.parametrize("path", [r"C:\Users\ann@uni.no\a.csv", r"--visits=d:\x@y.csv", r"\\?\C:\a@b", "C:/a@b/c.csv"])
def test_a_windows_path_has_no_password(path):
    assert redacted(path) == path
