"""From a study to its best optimum: one driver of many starts, and a strategy for each estimator."""
