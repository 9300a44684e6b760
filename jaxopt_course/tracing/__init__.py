"""From a Python function to a traced program. It imports nothing else of the package."""
