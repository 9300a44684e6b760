"""What the author of a method meets: points, problems, methods, the loop and the result."""
