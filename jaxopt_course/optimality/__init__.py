"""Deciding whether a point is a minimum, and how that minimum moves with the data."""
