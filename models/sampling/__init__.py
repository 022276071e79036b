"""What all sampled models share: the step, the recorder and the run."""
