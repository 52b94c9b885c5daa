"""From logs alone to a process model: `identify`. All is NumPy and SciPy, so nothing waits for a compiler."""
