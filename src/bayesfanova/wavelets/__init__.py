"""The orthonormal wavelet transform and its coefficient tree."""
