"""From samples to one convex problem a series, and from its solution to a distribution."""
