"""The two statuses that every study knows."""

DEATH = "death"
IN_FORCE = "in_force"
