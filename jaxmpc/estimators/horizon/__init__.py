"""The optimization inside `MHE`: the window of samples, the bounds on it, and its least-squares problem."""
