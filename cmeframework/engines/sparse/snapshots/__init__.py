"""The likelihood of snapshots at many parameter values."""
