"""This package fits a population by stochastic approximation EM (SAEM), with standard errors and convergence checks."""
