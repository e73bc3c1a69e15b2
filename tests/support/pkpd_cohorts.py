"""Simulated patients for the studies and tests of the population fit alone, with the paper's values and sampling."""

from collections.abc import Mapping, Sequence

import numpy as np

from models.arrays import Array
from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.population import Population
from models.pkpd.specification import Analyte, Elimination, PopulationModel, Structure, Turnover
from models.pkpd.structural.profiles import predict

TYPICAL = {"ka": 2, "cl": 5, "vmax": 10, "km": 2, "v": 100, "kin": 2, "kout": 0.2, "ic50": 1.3}
POOR_INITIAL = {"ka": 8, "cl": 25, "vmax": 25, "km": 5, "v": 80, "kin": 4, "kout": 0.8, "ic50": 3}
SAMPLING_H = {
    "pk": np.array([0.3, 1, 3.3, 6.3, 23.5, 27.2, 45.2, 66.2, 84.1, 123]),
    "pd": np.array([0, 3.3, 6.3, 27.2, 45.2, 66.2, 84.1, 105.1, 123, 144]),
}


def daily(amount_mg: float, doses: int, duration_h: float = 0.0) -> Dosing:
    return Dosing(
        np.arange(0, 24 * doses, 24, dtype=float), np.full(doses, float(amount_mg)), np.full(doses, duration_h)
    )


STARTING_REGIMENS = (daily(100, 4), daily(200, 6), daily(300, 4))


def paper_population(elimination: Elimination = "linear") -> Population:
    """Return the population of scenario 1, or with Michaelis-Menten elimination, that of scenario 2."""
    model = PopulationModel(Structure("oral", elimination, turnover=Turnover()), "proportional", "proportional")
    omegas = {f"omega_{name}": 0.4 for name in TYPICAL} | {"omega_ka": 0.2, "omega_kout": 0.3}
    values = TYPICAL | omegas | dict.fromkeys(model.error_terms, 0.2)
    return Population(model, {name: values[name] for name in model.value_names})


def poor_initial(model: PopulationModel) -> dict[str, float]:
    return {name: POOR_INITIAL[name] for name in model.structure.parameters}


def simulate_subjects(
    population: Population,
    n: int,
    rng: np.random.Generator,
    *,
    regimens: Sequence[Dosing] = STARTING_REGIMENS,
    sampling_h: Mapping[str, Array] = SAMPLING_H,
    covariates: Sequence[Mapping[str, float]] = (),
    pk_lloq: float = -np.inf,
) -> list[Subject]:
    """Simulate patients who take the regimens in turn, and miss no dose or sample."""
    covariates = covariates or [{}] * n
    parameters, dosings = population.draw(covariates, rng), [regimens[i % len(regimens)] for i in range(n)]

    def measured(analyte: Analyte, limit: float) -> list[Observations]:
        if analyte not in population.model.errors:
            return [Observations()] * n
        profiles = predict(population.model.structure, parameters, dosings, sampling_h[analyte])
        truth = profiles.concentration if analyte == "pk" else profiles.biomarker
        assert truth is not None
        values = population.measure(analyte, truth, rng)
        return [Observations(sampling_h[analyte], np.maximum(row, limit), row < limit) for row in values]

    pk, pd = measured("pk", pk_lloq), measured("pd", -np.inf)
    return [Subject(f"{i:05}", dosings[i], pk[i], pd[i], covariates[i]) for i in range(n)]
