"""The posterior of a collocated problem, as the sampler needs it."""
