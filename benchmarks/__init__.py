"""Reference runs and timings. Run one with `python -m benchmarks.<name>`."""
