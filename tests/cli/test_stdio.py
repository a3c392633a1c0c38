import os
import select

from hypothesis import given, strategies

from walkinghead._cli import stdio


@given(strategies.lists(strategies.integers(0, 6000), max_size=20))
def test_output_goes_in_whole_lines_that_a_pipe_takes_at_once(lengths):
    data, writes, write = b"".join(b"." * length + b"\n" for length in lengths), [], os.write
    os.write = lambda fd, chunk: (
        write(fd, chunk) if fd >= 0 else writes.append(bytes(chunk)) or len(chunk)
    )
    try:
        stdio.write_all(-1, data)
    finally:
        os.write = write
    assert b"".join(writes) == data
    for chunk in writes:
        assert chunk.endswith(b"\n")
        assert len(chunk) <= select.PIPE_BUF or chunk.count(b"\n") == 1
