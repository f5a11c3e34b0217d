import datetime
import functools
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statespace.core.errors import InputError
from statespace.io import read_gps

PLACE = "3330.600,S,07045.300,W"


def log_of(*bodies):
    return "".join(f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n" for body in bodies)


def rmc(clock, date="140321", status="A", place=PLACE):
    return f"GNRMC,{clock},{status},{place},2.5,80.0,{date},,"


def gga(clock, quality=1, place=PLACE):
    return f"GPGGA,{clock},{place},{quality},08,1.0,5.0,M,,M,,"


def stamps(log):
    return log.fixes["time"].dt.strftime("%d %H:%M:%S").tolist()


def test_the_sentences_of_a_moment_make_one_fix(write):
    first = [gga("120000.00"), rmc("120000")]
    second = [f"GLGLL,{PLACE},120001,A", "GPVTG,90.0,T,,M,,N,1.852,K"]
    log = read_gps(write(log_of(*first, *second), "log.txt"))
    assert stamps(log) == ["14 12:00:00", "14 12:00:01"]
    assert_allclose(log.fixes.iloc[:, 1:], [[-33.51, -70.755, 2.5, 80], [-33.51, -70.755, 1, 90]])
    assert (log.speed_unit, log.utc, log.notes) == ("knots", True, [])


def test_shuffled_sentences_find_their_own_moments(write):
    stray = "GPVTG,10.0,T,,M,9.0,N,,K"
    log = read_gps(write(log_of(rmc("120001"), gga("120000"), stray, gga("120001"))))
    assert stamps(log) == ["14 12:00:01", "14 12:00:00"]
    assert_allclose(log.fixes["speed"], [2.5, np.nan])


def test_two_fixes_in_one_second_stay_apart(write):
    log = read_gps(write(log_of(gga("120000"), gga("120000", place="3330.660,S,07045.300,W"))))
    assert_allclose(log.fixes["lat"], [-33.51, -33.511])


@pytest.mark.parametrize(
    "bodies",
    [
        [rmc("235959"), gga("000001")],
        [gga("235959"), rmc("000001", "150321")],
        ["GPZDA,235958,14,03,2021,,", gga("235959"), gga("000001")],
    ],
)
def test_dates_carry_across_midnight(write, bodies):
    assert stamps(read_gps(write(log_of(*bodies)))) == ["14 23:59:59", "15 00:00:01"]


def test_a_log_with_no_date(write):
    assert read_gps(write(log_of(gga("235959"), gga("000001")))).fixes["time"].tolist() == [86399, 86401]


def test_void_fixes_keep_only_their_time(write):
    bodies = [rmc("", "", "V", ",,,"), rmc("120000", "060180", "V"), gga("120001", 0), rmc("120002")]
    log = read_gps(write(log_of(*bodies)))
    assert stamps(log) == ["14 12:00:00", "14 12:00:01", "14 12:00:02"]
    assert log.fixes.iloc[:2, 1:].isna().all(axis=None)


def test_prefixes_noise_and_damage(write):
    text = "# " + log_of(rmc("110000")) + "NMEA," + log_of(rmc("120000")).replace("\r", ",1615723200\r")
    text += log_of(rmc("120001")).replace("2.5", "9.5") + f"${rmc('120002')}\n$GPGGA,120003,3330.6"
    log = read_gps(write(b"\xb5b\x01\x00\xff\n" + text.encode()))
    assert stamps(log) == ["14 12:00:00", "14 12:00:02"]
    assert log.notes == ["Left out 1 sentence with a bad checksum.", "Left out 1 damaged sentence."]


def test_a_line_past_the_limit(write):
    with pytest.raises(InputError, match="longer than the limit"):
        read_gps(write(log_of(rmc("120000")) + "x" * 1_000_001))


@given(
    start=st.datetimes(datetime.datetime(1985, 1, 1), datetime.datetime(2070, 1, 1)),
    steps=st.lists(st.integers(1, 40_000), min_size=1, max_size=10),
    dated=st.integers(0, 9),
)
def test_one_dated_sentence_dates_the_whole_log(tmp_path_factory, start, steps, dated):
    moments = [start.replace(microsecond=0) + datetime.timedelta(seconds=int(s)) for s in np.cumsum(steps)]
    bodies = [gga(f"{moment:%H%M%S}") for moment in moments]
    dated %= len(moments)
    bodies[dated] = rmc(f"{moments[dated]:%H%M%S}", f"{moments[dated]:%d%m%y}")
    path = tmp_path_factory.mktemp("nmea") / "log"
    path.write_bytes(log_of(*bodies).encode())
    assert read_gps(path).fixes["time"].tolist() == moments
