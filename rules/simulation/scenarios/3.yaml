name: "3"
description: The two stronger regimens work, but are too toxic.
arrivals_per_hour: 0.0134  # about 10 a month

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
  alpha0: -1.82
  alpha1: 5.92
  alpha2: -1.86

efficacy:
  model: pd  # what drives discharge: pd or exposure
  scale_h: 190.9  # with this shape, half of control is discharged by 144 h
  shape: 1.3
  beta: 1.1

# The right decisions under the paper's protocol. Without this key they follow from the truth.
targets:
  stop_safety: [r6, r8]
