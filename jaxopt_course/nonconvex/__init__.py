"""Looking for the lowest of many minima."""
