"""The uncertainty of an estimate: covariances, and intervals from the profile of the cost."""
