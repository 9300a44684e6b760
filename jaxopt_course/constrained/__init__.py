"""Minimising within bounds and subject to constraints."""
