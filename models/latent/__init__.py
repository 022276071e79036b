"""The WFMM for binary and count curves: a latent Gaussian curve, seen through a link."""
