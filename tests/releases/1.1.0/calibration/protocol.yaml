# Calibrated for prop-rar to 20.00% false graduation. See calibration.json.
# On 2 fresh null trials it was 0.00% (exact 95% bounds 0.00% to 84.19%).
# NOT CONFIRMED: Too few trials: after 2 fresh ones of each null, false graduation could be 84.2%. To confirm 20%, give --confirm-trials 87 or more.
id: TOXIC-ARMS
title: Antiviral regimens in severe influenza (simulated patients)
time_zone: UTC
engine: quadrature
regimens:
  r1:
    dose_mg: 100.0
    at_h: [0.0, 24.0]
  r2:
    dose_mg: 100.0
    at_h: [0.0, 24.0, 48.0, 72.0]
  r3:
    dose_mg: 100.0
    at_h: [0.0, 24.0, 48.0, 72.0, 96.0, 120.0]
  r4:
    dose_mg: 200.0
    at_h: [0.0, 24.0]
  r5:
    dose_mg: 200.0
    at_h: [0.0, 24.0, 48.0, 72.0]
  r6:
    dose_mg: 200.0
    at_h: [0.0, 24.0, 48.0, 72.0, 96.0, 120.0]
  r7:
    dose_mg: 300.0
    at_h: [0.0, 24.0]
  r8:
    dose_mg: 300.0
    at_h: [0.0, 24.0, 48.0, 72.0]
  r9:
    dose_mg: 300.0
    at_h: [0.0, 24.0, 48.0, 72.0, 96.0, 120.0]
starting_regimens: [r2, r6, r8]
reference_regimen: r5
enrolment: {maximum: 80, interim_every: 40, minimum_per_arm: 8, max_added_arms: 1, extra_per_added_arm: 20, allocation: adaptive}
pkpd:
  route: oral
  elimination: linear
  pk_error: proportional
  pd_error: proportional
  initial: {ka: 8.0, cl: 25.0, v: 80.0, kin: 4.0, kout: 0.8, ic50: 3.0}
toxicity:
  follow_up_h: 144.0
  counts: {minimum_grade: 1, related_only: false}
  acute_limit: 0.25
  cumulative_limit: 0.4
  stop_probability: 0.7
  priors:
    alpha0: {mean: -2.25, sd: 1.5}
    log_alpha1: {mean: 0.0, sd: 1.0}
    alpha2: {mean: -3.11, sd: 2.0}
efficacy:
  follow_up_h: 144.0
  margin: 0.1
  graduate_probability: 0.67
  futility_probability: 0.3
  model_weights: {pd: 0.5, exposure: 0.5}
  priors:
    log_scale_h: {mean: 5.25, sd: 0.5}
    shape: {mean: 1.3, sd: 2.0}
    beta_pd: {mean: 0.8, sd: 1.0}
    beta_exposure: {mean: 0.6, sd: 1.0}
