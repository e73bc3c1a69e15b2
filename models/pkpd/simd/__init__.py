"""SIMD arithmetic: sixteen sets of parameters are computed at once, on the processor's vector instructions."""
