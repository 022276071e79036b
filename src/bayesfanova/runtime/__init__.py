"""What long work needs from the machine: seeds, limits, progress, executors and files."""
