"""This package helps to design a trial before it is simulated: its priors and its sampling times."""
