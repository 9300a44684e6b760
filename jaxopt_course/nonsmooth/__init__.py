"""Methods for costs with kinks, penalties and projections."""
