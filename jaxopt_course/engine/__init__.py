"""What no author of a method meets: tracing, compiling, batching and differentiating a solve."""
