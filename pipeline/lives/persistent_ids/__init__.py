"""Life ids that persist from one version to the next."""
