"""What tests and benchmarks share: oracles, the fault rig and the service's harness."""
