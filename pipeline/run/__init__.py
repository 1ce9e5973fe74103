"""What surrounds a run's steps: the hashes of its inputs, the step cache, and the writing of a version."""
