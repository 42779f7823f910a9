"""Hidden counts at known parameter values."""
