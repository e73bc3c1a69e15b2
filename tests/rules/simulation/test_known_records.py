from datetime import timedelta

import pytest

from rules.follow_up import courses
from rules.simulation import Cohort, builtin_scenario, default_protocol
from rules.simulation.known_records import RunningCourses, by_patient, known_at


@pytest.mark.parametrize(("name", "delay_h"), [("messy", 0), ("messy", 200), ("icu-mortality", 48)])
def test_running_courses_are_those_of_all_the_records_at_every_cut(name, delay_h):
    scenario, delay = builtin_scenario(name), timedelta(hours=delay_h)
    protocol = default_protocol(scenario)
    data = Cohort(protocol, scenario, seed=1).records_of(dict(enumerate(("control", *protocol.starting_regimens) * 8)))
    running, cut = RunningCourses(protocol, delay), data.patients[0].randomised_at
    for records in by_patient(data):
        running.add(records)
    while cut < data.latest_time() + 2 * delay:
        assert running.at(cut) == courses(protocol, known_at(data, cut, delay))
        cut += timedelta(hours=19)
