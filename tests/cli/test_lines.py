import codecs

import pytest
from hypothesis import given, strategies

from walkinghead._cli.lines import LineReader

lines = strategies.lists(
    strategies.text(strategies.characters(codec="utf-8", exclude_characters="\0\n\r\ufeff"))
    | strategies.sampled_from([" a\t", "a\rb", "a\x0b\x0c\x1c\x85\u2028b"])
)
FORMS = [
    (b"", "utf-8"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


def read(data, piece=1 << 20, encoding=None, limit=1000, into=None):
    reader, found = LineReader(encoding, limit), [] if into is None else into
    for chunk in [*(data[start : start + piece] for start in range(0, len(data), piece)), b""]:
        for line in reader.feed(chunk):
            found.append(line)
    return found


@given(
    lines,
    strategies.sampled_from(FORMS),
    strategies.sampled_from(["\n", "\r\n"]),
    strategies.booleans(),
    strategies.integers(1, 9),
)
def test_every_form_gives_the_same_lines(lines, form, line_end, last_line_end, piece):
    text = line_end.join(lines) + line_end * last_line_end
    expected = [(number, line) for number, line in enumerate(lines, 1) if line]
    assert read(form[0] + text.encode(form[1]), piece) == expected


@pytest.mark.parametrize("piece", [1, 5, 100])
def test_other_bytes_fail_with_the_lines_number_after_the_good_lines(piece):
    found = []
    with pytest.raises(ValueError, match=r"line 3 .* --encoding"):
        read("één\n\n".encode() + b"caf\xe9\nmore\n", piece, into=found)
    assert found == [(1, "één")]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"])
def test_another_encoding_must_be_named(encoding):
    data = "café\n".encode(encoding)
    with pytest.raises(ValueError, match="--encoding"):
        read(data)
    assert read(data, encoding=encoding) == [(1, "café")]


def test_an_endless_line_is_not_held():
    reader = LineReader(None, 1000)
    with pytest.raises(ValueError, match=r"line 2 .* size limit"):
        list(reader.feed(b"a\n" + b"b" * 1001))
