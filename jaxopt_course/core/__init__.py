"""What the author of a method meets: points, objectives, methods, the loop and the result."""
