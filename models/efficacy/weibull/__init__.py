"""The paper models the time to discharge by a Weibull hazard with a time-varying covariate."""
