"""From a Python function to a traced program. It is the part of the engine below `core`."""
