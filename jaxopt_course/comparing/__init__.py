"""Running several methods from the same starts, with one test and one clock."""
