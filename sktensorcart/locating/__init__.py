"""From gains to sites and positions: likelihoods, priors and the search."""
