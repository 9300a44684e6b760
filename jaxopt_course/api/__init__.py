"""The entry points: check the call, choose a method, hand over to the core."""
