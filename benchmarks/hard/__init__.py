"""The hard networks of the field, beside simulation and the first release."""
