"""The full covariance of the WFMM and the robust WFMM: a few smooth factors beside the diagonal."""
