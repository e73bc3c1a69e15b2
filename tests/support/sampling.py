"""Protocols for the tests and the study of sampling times, and PopED's reference figures."""

import math

from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol

# PopED's warfarin example, from its tests. It gives the RSEs of variances, which are twice those of SDs.
POPED_PATIENTS = 32
POPED_RSE = {"cl": 4.7, "v": 2.8, "ka": 13.9} | {
    name: rse / 2
    for name, rse in {"omega_cl": 25.6, "omega_v": 30.3, "omega_ka": 25.8, "pk_proportional": 11.2}.items()
}
POPED_PKPD = {
    "route": "oral",
    "pk_error": "proportional",
    "initial": {"cl": 0.15, "v": 8, "ka": 1, "pk_proportional": 0.1}
    | {"omega_cl": math.sqrt(0.07), "omega_v": math.sqrt(0.02), "omega_ka": math.sqrt(0.6)},
    "pk_sampling_h": [0.5, 1, 2, 6, 24, 36, 72, 120],
}
ORAL_EQUATIONS = "d/dt(depot) = -ka * depot\nd/dt(central) = ka * depot - cl / v * central\npk = central / v\n"
POPED_IN_EQUATIONS = {**POPED_PKPD, "route": None, "equations": ORAL_EQUATIONS}


def protocol_with(pkpd, *regimens, **enrolment):
    """The paper's protocol with this PK/PD model and these regimens, by default one dose of 70 mg."""
    document = default_protocol(builtin_scenario("1")).model_dump(mode="json", exclude_unset=True)
    named = {f"r{number}": one for number, one in enumerate(regimens or [{"dose_mg": 70, "at_h": [0]}], 1)}
    document |= {"pkpd": pkpd, "regimens": named, "starting_regimens": list(named), "reference_regimen": "r1"}
    document["enrolment"] |= enrolment
    return Protocol.model_validate(document)
