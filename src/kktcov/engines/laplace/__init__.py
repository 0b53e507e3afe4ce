"""The marginal estimator: random effects and an SDE's path integrated out by Laplace's method."""
