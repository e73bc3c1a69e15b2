# What is true of the drug and the patients, when the protocol is simulated. The analyses never see this file.

name: works
description: Norvamivir speeds discharge by clearing the virus, and its highest dose is too toxic.
arrivals_per_hour: 0.0137  # ten a month

sites:  # shares of enrolment, and log hazard ratios on every arm
  North: {share: 0.35, discharge: 0.1}
  East: {share: 0.3, discharge: -0.1}
  South: {share: 0.2, death: -0.1}
  West: {share: 0.15, death: 0.2}

covariates:
  crcl: {distribution: lognormal, median: 75, sd_log: 0.55, minimum: 15, maximum: 180}
  sofa: {distribution: normal, mean: 8, sd: 3, minimum: 0, maximum: 24}

severity:  # hidden, with an SD of 1. The SOFA score measures it, and sicker patients have poorer kidneys
  discharge: -0.4  # log hazard ratios per SD
  death: 0.7
  covariates: {sofa: 0.7, crcl: -0.3}  # correlations

pkpd:  # the protocol's model, with values somewhat off its initial ones
  equations: |
    d/dt(central) = -cl * (crcl / 90)^0.75 / v * central
    pk = central / v
    d/dt(cleared) = slope / 24 * (1 + emax * pk / (ec50 + pk))
    pd = v0 - cleared
  covariate_references: {crcl: 90}
  outputs:
    pk: {error: proportional}
    pd: {error: additive}
  biomarker: {name: Viral load, unit: log10 copies/mL, scale: log10}
  normal: [v0]
  values:
    {cl: 3.6, v: 66, v0: 6.2, slope: 0.32, emax: 1.5, ec50: 8,
     omega_cl: 0.3, omega_v: 0.3, omega_v0: 0.9, omega_slope: 0.3, omega_emax: 0, omega_ec50: 0,
     pk_proportional: 0.18, pd_additive: 0.45}

# By day 28, 7% have a toxicity on low, 13% on middle and 33% on high. On high, 23% have it on the first day.
toxicity: {alpha0: -3.2, alpha1: 3, alpha2: -5.5}

# By day 28, 67% leave the ICU alive on control, 79% on low, 83% on middle and 86% on high.
efficacy:
  model: pd  # the fall in viral load drives discharge
  discharge_per_day: [0.01, 0.03, 0.05, 0.07, 0.08, 0.08, 0.08, 0.08, 0.07, 0.07, 0.07, 0.06, 0.06, 0.06, 0.05]
  beta: 0.35

deaths:
  in_icu:  # on control, this share dies before discharge. The daily hazards give only the shape
    probability: 0.20
    within_h: 672
    hazard_per_day: [1.5, 2, 2, 2, 2, 2, 1.8, 1.6, 1.4, 1.2, 1]
