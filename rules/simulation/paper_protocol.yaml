# The design of Vuorinen, Guillon, Comets and Ursino (2026). The paper does not state interim_every or minimum_per_arm.
id: PROP-SIMULATED
title: Antiviral regimens in severe influenza (simulated patients)

regimens:
  r1: {dose_mg: 100, at_h: [0, 24]}
  r2: {dose_mg: 100, at_h: [0, 24, 48, 72]}
  r3: {dose_mg: 100, at_h: [0, 24, 48, 72, 96, 120]}
  r4: {dose_mg: 200, at_h: [0, 24]}
  r5: {dose_mg: 200, at_h: [0, 24, 48, 72]}
  r6: {dose_mg: 200, at_h: [0, 24, 48, 72, 96, 120]}
  r7: {dose_mg: 300, at_h: [0, 24]}
  r8: {dose_mg: 300, at_h: [0, 24, 48, 72]}
  r9: {dose_mg: 300, at_h: [0, 24, 48, 72, 96, 120]}
starting_regimens: [r2, r6, r8]
reference_regimen: r5

enrolment:
  maximum: 80
  interim_every: 40
  minimum_per_arm: 8
  max_added_arms: 0
  extra_per_added_arm: 20
  allocation: adaptive  # or fixed

pkpd:
  route: oral
  elimination: linear  # linear or michaelis_menten
  pk_error: proportional
  pd_error: proportional
  initial: {ka: 8, cl: 25, v: 80, kin: 4, kout: 0.8, ic50: 3}

toxicity:
  follow_up_h: 144
  counts: {minimum_grade: 1, related_only: false}
  acute_limit: 0.25
  cumulative_limit: 0.40
  stop_probability: 0.70
  priors:  # normal
    alpha0: {mean: -2.25, sd: 1.5}
    log_alpha1: {mean: 0, sd: 1}
    alpha2: {mean: -3.11, sd: 2}

efficacy:
  follow_up_h: 144
  margin: 0.10
  graduate_probability: 0.80
  futility_probability: 0.20
  model_weights: {pd: 0.5, exposure: 0.5}
  priors:  # normal; shape is cut off at zero
    log_scale_h: {mean: 5.25, sd: 0.5}
    shape: {mean: 1.3, sd: 2}
    beta_pd: {mean: 0.8, sd: 1}
    beta_exposure: {mean: 0.6, sd: 1}
