"""What no author of a method meets: compiling, batching and differentiating a solve."""
