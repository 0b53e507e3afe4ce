"""What the sampler needs of a posterior, whichever engine computes its density."""
