"""When a solve stops, and what its point is: one file or folder for each kind of problem."""
