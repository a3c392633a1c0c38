import pytest
from click.testing import CliRunner

from walkinghead._cli.main import walkinghead
from walkinghead._cli.options import Access


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_file_may_come_from_any_editor(tmp_path, encoding):
    (file := tmp_path / "secret").write_bytes(" sé cret\r\n\r\n".encode(encoding))
    assert Access(secret_file=file).shared_secret() == "sé cret"


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "one line"),
        (b"a\rb", "one line"),
        (b"caf\xe9", "not UTF-8"),
        pytest.param(b"a" * 100_000, "too long", id="long"),
    ],
)
def test_a_file_that_is_no_secret_is_refused(tmp_path, content, complaint):
    (file := tmp_path / "secret").write_bytes(content)
    with pytest.raises(ValueError, match=complaint):
        Access(secret_file=file).shared_secret()


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("broker --capacity 0", "at least 1"),
        ("broker --capacity 1e3", "not a whole number"),
        ("broker --retry-delay 0,5", "not a number"),
        ("mesh serve -lp 65536", "at most 65535"),
        ("mesh serve -lp 1 --listen 127.0.0.1:3780", "not both"),
    ],
)
def test_a_wrong_flag_is_explained(line, complaint):
    result = CliRunner().invoke(walkinghead, line.split())
    assert (result.exit_code, complaint in result.stderr) == (2, True)
