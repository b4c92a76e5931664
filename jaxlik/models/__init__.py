"""Parameters and families: a log-likelihood, its expectation and a sampler."""
