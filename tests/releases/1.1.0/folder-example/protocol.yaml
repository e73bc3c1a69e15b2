# The worked example: a phase II platform trial of norvamivir, an invented antiviral, in severe influenza.
# Every number is invented too. Times are in hours, doses in mg and concentrations in mg/L.

id: ANTIVIRAL
title: Norvamivir infusions for severe influenza in the ICU (an invented drug, and simulated patients)
time_zone: UTC
adoption: dsmb  # the chair adopts each recommendation
sites: [North, East, South, West]

# A one-hour infusion each day for five days, or until the patient leaves the ICU. The kidneys clear the drug, so a
# creatinine clearance (crcl, in mL/min) under 60 gets two thirds of the dose, and one under 30 gets a third.
regimens:
  low:
    dose_by: crcl
    bands: [{at_least: 0, dose_mg: 100}, {at_least: 30, dose_mg: 200}, {at_least: 60, dose_mg: 300}]
    every_h: 24
    doses: 5
    duration_h: 1
    stop_at_discharge: true
  middle:
    dose_by: crcl
    bands: [{at_least: 0, dose_mg: 200}, {at_least: 30, dose_mg: 400}, {at_least: 60, dose_mg: 600}]
    every_h: 24
    doses: 5
    duration_h: 1
    stop_at_discharge: true
  high:
    dose_by: crcl
    bands: [{at_least: 0, dose_mg: 400}, {at_least: 30, dose_mg: 800}, {at_least: 60, dose_mg: 1200}]
    every_h: 24
    doses: 5
    duration_h: 1
    stop_at_discharge: true
  reserve:  # opened only in place of an arm that stops
    dose_by: crcl
    bands: [{at_least: 0, dose_mg: 250}, {at_least: 30, dose_mg: 500}, {at_least: 60, dose_mg: 750}]
    every_h: 24
    doses: 5
    duration_h: 1
    stop_at_discharge: true
starting_regimens: [low, middle, high]
reference_regimen: middle  # the priors describe this regimen's exposure

enrolment:
  maximum: 150  # control included
  interim_at: [75]
  minimum_per_arm: 20  # before an arm may graduate
  max_added_arms: 1
  extra_per_added_arm: 25
  added_exposure_limit: 1.5
  control_share: 0.33  # every regimen is compared with control, so it gets the largest share
  least_share: 0.1
  planned_per_month: 10

randomisation:
  method: balanced
  stratify_by: [site]

pkpd:
  # One compartment. The log10 viral load starts at v0, and falls by `slope` a day with no drug at all. The drug speeds
  # that fall, by a factor of up to 1 + emax. It gets credit only for the difference, so controls are swabbed too.
  equations: |
    d/dt(central) = -cl * (crcl / 90)^0.75 / v * central
    pk = central / v
    d/dt(cleared) = slope / 24 * (1 + emax * pk / (ec50 + pk))
    pd = v0 - cleared
  covariate_references: {crcl: 90}
  outputs:
    pk: {error: proportional, lloq: 0.02}
    pd: {error: additive, lloq: 2}
  biomarker: {name: Viral load, unit: log10 copies/mL, scale: log10}
  # Where each fit starts, and what `prop sampling` takes for the truth. cl is in L/h, v in L and ec50 in mg/L.
  initial:
    {cl: 4, v: 60, v0: 6, slope: 0.35, ec50: 6,
     omega_cl: 0.3, omega_v: 0.3, omega_v0: 0.9, omega_slope: 0.3, pk_proportional: 0.15, pd_additive: 0.4}
  fixed: {emax: 1.5}  # from earlier studies: three doses cannot tell it from ec50
  no_variability: [emax, ec50]
  normal: [v0]  # it is already a logarithm
  residuals: student  # one mislabelled tube cannot move a decision
  pk_sampling_h: [1.5, 23.5, 71.5]  # a peak and two troughs
  pd_sampling_h: [0, 48, 96, 144]

toxicity:
  follow_up_h: 672  # 28 days
  counts: {minimum_grade: 3, related_only: true}  # the ICU's background events stop no arm
  acute_limit: 0.15  # on the first day
  cumulative_limit: 0.30
  stop_probability: 0.70
  observed_stop_probability: 0.975
  priors:  # solved by `prop priors` from: on middle, 5% have a toxicity on the first day and 15% by day 28
    alpha0: {mean: -3.95, sd: 1.5}
    log_alpha1: {mean: 0, sd: 0.7}
    alpha2: {mean: -6.294, sd: 1.5}

efficacy:  # leaving the ICU alive by day 28, and staying out for three days
  model: competing_risks
  follow_up_h: 672
  sustained_h: 72
  adjust_for: [calendar_time, sofa]  # sofa is the severity score at randomisation
  margin: 0.05
  graduate_probability: 0.80
  futility_probability: 0.05
  sceptical_beta_sd: 0.15  # for the report's sensitivity analysis; tighter than both priors below
  priors:  # solved by `prop priors` from: 65% of controls leave by day 28
    log_scale_h: {mean: 5.93, sd: 0.5}
    shape: {mean: 1, sd: 0.5}
    # Both effects are centred on none. A viral load ten times lower than without the drug is 2.3 units of beta_pd.
    beta_pd: {mean: 0, sd: 0.3}
    beta_exposure: {mean: 0, sd: 1}

monitoring:
  each_event: true
  stop_probability: 0.95

deaths:
  expected: 0.424  # who would die by day 28 if nobody left the ICU; solved from 20% dying there
  stop_probability: 0.99

data:
  covariates: [crcl, sofa]
  unread_columns: block

alerts: hold
amendments: chair_approves
