# Log10 viral load falls in a straight line, faster on the drug.
equations: |
  pd = v0 - slope * t / 24
outputs:
  pd: {error: additive, residuals: student}
initial: {v0: 4, slope: 0.2}
normal: [v0]
correlated: [[v0, slope]]
covariates:
  - {parameter: slope, covariate: remdesivir, reference: 0, form: exponential}
