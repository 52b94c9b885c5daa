"""Laws that choose the input from the readings, without a prediction: the baselines for an MPC."""
