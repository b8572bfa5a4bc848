"""Many solves over a grid of parameters."""
