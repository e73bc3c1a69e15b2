from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reports import formats
from rules.protocol import Regimen


@given(st.sampled_from([0.02, 0.2, 0.7, 0.8, 0.975]), st.floats(1e-8, 0.01), st.booleans())
def test_a_probability_is_never_printed_on_the_wrong_side_of_its_threshold(limit, distance, above):
    shown = formats.probability(limit + distance if above else limit - distance, limit)
    assert (float(shown.strip("%")) >= round(100 * limit, 6)) == above


def test_only_an_exact_share_is_nothing_or_everything():
    assert [formats.percent(p) for p in (0, 1e-9, 0.99996, 1)] == ["0%", "<0.1%", ">99.9%", "100%"]
    assert [formats.probability(p) for p in (0.0, 1.0)] == ["<0.1%", ">99.9%"]


def test_a_gain_keeps_its_sign_and_its_side_of_the_margin():
    assert [formats.points(gain, 0.1) for gain in (-0.123, 0, 0.09996, 0.25)] == ["−12.3", "0.0", "+9.996", "+25.0"]


def test_numbers_keep_three_digits():
    shown = [formats.number(value) for value in (0, 5, 0.013449, -96.55001, 123.4, 12345, 2e-7, None)]
    assert shown == ["0", "5.00", "0.0134", "−96.6", "123", "12300", "2.00e−07", "–"]


def test_times_are_shown_in_utc():
    assert formats.moment(datetime(2026, 1, 1, 0, 30, tzinfo=timezone(timedelta(hours=2)))) == "31 Dec 2025, 22:30 UTC"


@pytest.mark.parametrize(
    ("regimen", "words"),
    [
        ({"dose_mg": 90, "at_h": [0]}, "90 mg, single dose"),
        ({"dose_mg": 0.125, "at_h": [0, 12, 24]}, "0.125 mg every 12 h, 3 doses"),
        ({"dose_mg": [60, 30, 30], "at_h": [0, 24, 48]}, "60 mg, then 30 mg × 2, every 24 h, 3 doses"),
        ({"dose_mg": 200, "at_h": [0, 6, 24], "duration_h": 0.5}, "200 mg infused over 0.5 h at 0, 6, 24 h"),
        ({"dose_mg": [1, 2, 3, 4, 5, 6, 7], "at_h": [0, 1, 2, 3, 4, 5, 9]}, "1 to 7 mg in 7 doses from 0 to 9 h"),
    ],
)
def test_a_regimen_reads_as_a_prescription(regimen, words):
    assert formats.regimen(Regimen(**regimen)) == words
