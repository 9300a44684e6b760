"""The verdict on a minimum with constraints."""
