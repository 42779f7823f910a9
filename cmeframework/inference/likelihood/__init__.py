"""The log-likelihood of all the data, as a function of the parameters."""
