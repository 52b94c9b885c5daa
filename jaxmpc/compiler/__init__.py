"""From a pure function to something that runs: programs, batches and kernels. It knows nothing of control."""
