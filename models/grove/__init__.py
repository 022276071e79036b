"""The Markov grove, sampled by MCMC."""
