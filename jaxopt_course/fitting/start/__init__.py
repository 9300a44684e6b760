"""Finding a start for a fit."""
