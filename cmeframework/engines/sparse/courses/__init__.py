"""The likelihood of a time course at many parameter values."""
