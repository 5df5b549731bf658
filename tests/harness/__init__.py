"""Real processes, real databases and valid bodies, for the tests and the benchmarks."""
