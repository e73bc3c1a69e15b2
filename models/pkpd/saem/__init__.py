"""The population fit by stochastic approximation EM (SAEM), with its standard errors and convergence checks."""
