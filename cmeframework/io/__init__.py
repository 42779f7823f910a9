"""Tables of measurements, problem files and saved results."""

from cmeframework.io.observations import read_observations
from cmeframework.io.tables import write_table

__all__ = ["read_observations", "write_table"]
