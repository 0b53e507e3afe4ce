"""From a study to its best optimum: one driver of starts, and a strategy for each estimator."""
