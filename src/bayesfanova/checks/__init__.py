"""MCMC against exact answers, calibration and model comparison."""
