"""The robust wavelet functional mixed model of Zhu, Brown and Morris."""
