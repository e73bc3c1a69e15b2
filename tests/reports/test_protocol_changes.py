import pytest
from pydantic import BaseModel

from reports.protocol_changes import key_in_words, protocol_changes
from rules.protocol import Protocol
from tests.support.harness import protocol_document


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        is_section = isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
        yield from keys_of(field.annotation, f"{prefix}{name}.") if is_section else [prefix + name]


def test_every_key_has_words_of_its_own():
    words = [key_in_words(key) for key in keys_of(Protocol)]
    assert len(set(words)) == len(words) > 60
    assert not any("_" in each or "." in each for each in words)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"enrolment": {"least_share": 0.125}},
            ("Enrolment: smallest share of patients that an arm gets", "0", "0.125"),
        ),
        ({"enrolment": {"cut_delay_h": 48}}, ("Enrolment: cut delay (hours)", "0", "48")),
        ({"pkpd": {"no_variability": ["ka", "v"]}}, ("PK/PD: no variability", "None", "ka, v")),
        ({"title": "A_b"}, ("Title", "Antiviral regimens in severe influenza (simulated patients)", "A_b")),
        (
            {"regimens": {"low_dose": {"dose_mg": 50, "at_h": [0, 24]}}},
            ("Regimens: low_dose", "Not set", "50 mg every 24 h, 2 doses"),
        ),
        (
            {"amendments": "chair_approves"},
            ("Who decides on amendments", "the sponsor alone", "the sponsor, with the chair's signature"),
        ),
    ],
)
def test_a_change_reads_as_words_and_keeps_users_own_names(changes, expected):
    (change,) = protocol_changes(Protocol(**protocol_document()), Protocol(**protocol_document(**changes)))
    assert (change.what, change.before, change.after) == expected


def test_a_change_that_a_regimen_s_summary_would_hide_is_shown():
    def with_doses(*amounts):
        return Protocol(**protocol_document(regimens={"r9": {"dose_mg": amounts, "at_h": [0, 24, 48, 72, 96, 120]}}))

    (change,) = protocol_changes(with_doses(1, 2, 3, 4, 5, 9), with_doses(1, 2, 3, 4, 8, 9))
    assert "4, 5, 9" in change.before and "4, 8, 9" in change.after
