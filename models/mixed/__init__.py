"""The factor model, on which the default WFMM, robust WFMM and GP all run."""
