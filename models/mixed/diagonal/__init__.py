"""What the two papers' mixed models share. Both take the wavelet coefficients to be independent."""
