# An oral drug in two compartments, and its metabolite in one.
equations: |
  d/dt(depot) = -ka * depot
  d/dt(central) = ka * depot - (k + kpm + k12) * central + k21 * tissue
  d/dt(tissue) = k12 * central - k21 * tissue
  d/dt(formed) = kpm * central - km * formed
  parent = central / v
  metabolite = formed / v
outputs:
  parent: {error: combined1, dvid: 1_Cp}
  metabolite: {error: combined1, dvid: 2_Cm}
initial: {ka: 0.3, v: 15, k: 0.07, k12: 0.06, k21: 0.07, km: 0.05, kpm: 0.07}
