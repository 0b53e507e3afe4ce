"""The Hessian in the estimates, which has a block for each experiment: its step and its inverse."""
