"""The long validation studies and the speed benchmarks."""
