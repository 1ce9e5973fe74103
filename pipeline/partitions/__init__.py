"""The partitions in which policies are worked, so that memory is bounded and a cluster can share the work."""
