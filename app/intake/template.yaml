# A trial's protocol. The numbers are an example: replace them with your own design's.
# Times are in hours, doses in mg and concentrations in mg/L. A key that is not known is an error.
# After each change, run: prop check FOLDER

id: MY-TRIAL  # names the trial in the service
title: Title of the trial, as its reports print it
time_zone: UTC  # of times that carry no offset, such as Europe/Paris
adoption: dsmb  # the chair adopts each recommendation; or automatic

# Every regimen that may be tried. dose_mg is one amount, or one per dose; at_h counts from the first dose.
# For infusions add duration_h.
regimens:
  low: {dose_mg: 100, at_h: [0, 24, 48, 72]}
  middle: {dose_mg: 200, at_h: [0, 24, 48, 72]}
  long: {dose_mg: 200, at_h: [0, 24, 48, 72, 96, 120]}
  high: {dose_mg: 300, at_h: [0, 24, 48, 72]}
  loaded: {dose_mg: [300, 150, 150, 150], at_h: [0, 24, 48, 72]}
  # by_weight: {dose_mg_per_kg: 3, max_dose_mg: 300, every_h: 24, doses: 4, stop_at_discharge: true}
  # renal: {dose_by: crcl, bands: [{at_least: 0, dose_mg: 100}, {at_least: 50, dose_mg: 200}], every_h: 24, doses: 4}
starting_regimens: [low, long, high]  # open from the first patient, beside control
reference_regimen: middle  # the priors describe this regimen's exposure
# sites: [Lyon, Paris]  # if listed, every patient must be at one of them

enrolment:
  maximum: 80  # patients, control included
  interim_every: 40  # patients randomised
  # interim_at: [40, 60]  # in place of interim_every
  minimum_per_arm: 8  # before an arm may graduate
  max_added_arms: 1  # in place of arms that stop
  extra_per_added_arm: 20  # raises the maximum
  allocation: adaptive  # or fixed
  # control_share: 0.33  # by default 1 / (K + 1), while K arms are open

pkpd:
  route: oral  # oral, bolus or infusion
  elimination: linear  # or michaelis_menten, with vmax and km in place of cl
  pk_error: proportional  # additive, proportional, combined1 or combined2
  pd_error: proportional  # leave out if the trial has no biomarker
  # Where the fit starts: ka and kout per h, cl in L/h, v in L, kin in the biomarker's unit per h, ic50 in mg/L.
  initial: {ka: 2, cl: 5, v: 100, kin: 2, kout: 0.2, ic50: 1.3}
  # library: transit_absorption  # or equations, in place of route and elimination; see prop library
  # pk_lloq: 0.05  # for a BLQ whose row gives no limit
  # molar_mass_g_mol: 312.4  # to accept molar concentrations
  # biomarker: {name: Interleukin 6, unit: pg/mL, good_direction: fall}
  # pk_sampling_h: [1, 3, 6, 24, 48, 72]  # planned samples, so that missing ones are queried

toxicity:
  follow_up_h: 144  # from the first dose
  counts: {minimum_grade: 1, related_only: false}  # which adverse events are toxicities
  acute_limit: 0.25  # highest acceptable risk before the second dose
  cumulative_limit: 0.40  # and by the end of follow-up
  stop_probability: 0.70  # an arm stops when it is this likely to be over either limit
  priors:  # normal
    alpha0: {mean: -2.25, sd: 1.5}  # log hazard per day after the first dose
    log_alpha1: {mean: 0, sd: 1}  # how steeply that rises with exposure
    alpha2: {mean: -3.11, sd: 2}  # log hazard per day from accumulated exposure

efficacy:  # discharge from the ICU
  follow_up_h: 144  # from randomisation
  margin: 0.10  # the gain over control that matters
  graduate_probability: 0.80  # an arm graduates when that gain is at least this likely
  futility_probability: 0.20  # and stops when it is less likely than this
  model_weights: {pd: 0.5, exposure: 0.5}  # prior weights of the two models
  priors:  # normal; shape is cut off at zero
    log_scale_h: {mean: 5.25, sd: 0.5}  # Weibull time to discharge on control
    shape: {mean: 1.3, sd: 2}
    beta_pd: {mean: 0.8, sd: 1}  # effect of the biomarker's change
    beta_exposure: {mean: 0.6, sd: 1}  # effect of exposure
    # beta_death: {mean: 0, sd: 1}  # with competing risks: effect of the regimen on death
  # support_probability: 0.80  # with competing risks: what the assigned analysis must also reach
  # prior_patients: 2  # with competing risks: the weight of the prior guess at each baseline hazard

data:  # what a file cannot say for itself
  covariates: [weight_kg]  # numeric columns of patients.csv to keep
  # date_order: day_first  # or month_first: settles 03/04/2026
  # decimal_mark: ","  # or ".": settles 1,234
  # assumed_hour: 12  # for events and outcomes that come with a date alone
