"""What every method shares: the loop, results, tracing, batching and derivatives."""
