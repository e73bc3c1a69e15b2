"""The parts of the fault study, which the tests also run in small."""
