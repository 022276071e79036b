"""The wavelet functional mixed model of Morris and Carroll."""
