"""This package simulates whole trials, to measure a design's operating characteristics."""

from rules.simulation.catalogue import BUILTIN_SCENARIOS, builtin_scenario, default_protocol
from rules.simulation.cohort import Cohort
from rules.simulation.designs import Design
from rules.simulation.scenario import Scenario
from rules.simulation.stated_outcomes import solve_outcomes
from rules.simulation.trial import SimulatedTrial, simulate_trial
from rules.simulation.truth import Truth, true_values

__all__ = [
    "BUILTIN_SCENARIOS",
    "Cohort",
    "Design",
    "Scenario",
    "SimulatedTrial",
    "Truth",
    "builtin_scenario",
    "default_protocol",
    "simulate_trial",
    "solve_outcomes",
    "true_values",
]
