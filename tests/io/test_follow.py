import io

import numpy as np
import pytest

from statespace import InputError
from statespace.io.tables.follow import Follower

CLEAN = "time,size\n1,2.5\n1.0,3.5\n2,\n3,4.5\n"


def frames(content, said=None):
    follower = Follower(io.BytesIO(content), "time", ["size"], report=(said if said is not None else []).append)
    return [(frame.time, np.nan_to_num(frame.values[:, 0], nan=-1).tolist()) for frame in follower]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("2.5\n", "2.5\n,\n  \n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        ("A title\n" + CLEAN.replace("size", "Size (µm)").replace(",", ";").replace(".", ",")).encode("cp1252"),
        CLEAN.replace(",", "  ").encode(),
    ],
)
def test_every_spelling_gives_the_same_frames(content):
    assert frames(content) == [(1, [2.5, 3.5]), (2, [-1]), (3, [4.5])]


def test_a_frame_is_handed_on_before_more_is_read():
    class Pipe(io.RawIOBase):
        lines = iter([b"time,size\n", b"1,2\n", b"2,3\n", b"\n"])

        def readable(self):
            return True

        def readinto(self, buffer):
            line = next(self.lines)  # fails if the reader waits for more than there is
            buffer[: len(line)] = line
            return len(line)

    follower = iter(Follower(Pipe(), "time", ["size"]))
    assert [next(follower).time, next(follower).time] == [1, 2]


def test_bad_lines_are_named_and_the_rest_are_kept():
    said = []
    assert frames(b"time,size\n2,1\n2,oops\n1,5\nsoon,6\n3,7,8\n3,9\n", said) == [(2, [1, -1]), (3, [9])]
    assert sorted(int(sentence.split("line ")[1].split(":")[0]) for sentence in said) == [3, 4, 5, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,b\n1,2\n", "no header with the columns"),
        (b"time,size\n03/04/2021,1\n", "--date-order"),
        (b"time,size\n" + b"1" * 2_000_000, "longer than the limit"),
    ],
    ids=range(4),
)
def test_what_cannot_be_followed_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        frames(content)
