"""What the WFMM and the robust WFMM share."""
