"""Running a job from Python: chunks of the loop, callbacks, the clock and checkpoints."""
