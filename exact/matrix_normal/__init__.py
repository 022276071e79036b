"""A closed form with a full covariance: matrix normal errors, with an inverse Wishart prior."""
