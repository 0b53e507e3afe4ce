"""Single shooting: a simulation gives the path, which leaves a problem in the estimates alone."""
