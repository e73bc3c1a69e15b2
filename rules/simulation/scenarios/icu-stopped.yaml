name: "icu-stopped"
description: As icu-null, and dosing is stopped in the patients who worsen.
arrivals_per_hour: 0.0134  # about 10 a month

sites:  # shares of enrolment, and log hazard ratios
  north: {share: 0.4, discharge: 0.1, death: -0.1}
  east: {share: 0.3, discharge: -0.1}
  south: {share: 0.2, discharge: 0.1, death: 0.1}
  west: {share: 0.1, discharge: -0.3, death: 0.2}

covariates:
  sofa: {distribution: normal, mean: 8, sd: 3, minimum: 0, maximum: 24}

severity:  # hidden, with an SD of 1
  discharge: -0.4  # log hazard ratios per SD
  death: 0.7
  covariates: {sofa: 0.6}  # correlations with it

pkpd:
  route: oral
  elimination: linear  # or michaelis_menten
  pk_error: proportional
  pd_error: proportional
  values:  # typical values, SDs of their logarithms between patients, and residual errors
    ka: 2
    cl: 5
    v: 100
    kin: 2
    kout: 0.2
    ic50: 1.3
    omega_ka: 0.2
    omega_cl: 0.4
    omega_v: 0.4
    omega_kin: 0.4
    omega_kout: 0.3
    omega_ic50: 0.4
    pk_proportional: 0.2
    pd_proportional: 0.2
  # Hours from the first dose. A protocol's own sampling times come first.
  pk_sampling_h: [0.3, 1, 3.3, 6.3, 23.5, 27.2, 45.2, 66.2, 84.1, 123]
  pd_sampling_h: [0, 3.3, 6.3, 27.2, 45.2, 66.2, 84.1, 105.1, 123, 144]

# The exposure that the values below refer to. Without this key it is the protocol's reference regimen.
reference_regimen: {dose_mg: 200, at_h: [0, 24, 48, 72]}

toxicity:  # hazards are per day
  alpha0: -2.25
  alpha1: 1
  alpha2: -3.11

efficacy:
  model: pd  # what drives discharge: pd or exposure
  # Few leave on the first day, most on days 3 to 7, and the hazard then falls. The last value holds from then on.
  discharge_per_day: [0.02, 0.11, 0.15, 0.17, 0.17, 0.16, 0.14, 0.12, 0.11, 0.1, 0.09, 0.08, 0.07, 0.06]
  beta: 0

deaths:
  in_icu:  # on control, this share dies before discharge. The daily hazards give only the shape
    probability: 0.08
    within_h: 144
    hazard_per_day: [0.5, 0.8, 1, 1.2, 1.4, 1.5, 1.5, 1.5, 1.4, 1.2, 1]

worsening:  # this share of patients, at a uniform time, with the log hazard ratios from then on
  probability: 0.2
  within_h: 72
  discharge: -1
  death: 1

conduct:
  stop_dosing_at: [discharge, worsening]

default_design: recommended
default_protocol:
  efficacy: {adjust_for: [calendar_time, sofa]}
