"""Real processes on loopback, for the benchmark and the fault tests."""
