"""Newton's method on a collocated problem, by Riccati sweeps along each experiment."""
