"""What samples a model: compiled kernels, likelihoods for PyMC, the sampler and the tape."""
