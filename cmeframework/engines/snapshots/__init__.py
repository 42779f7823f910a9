"""What all engines share in the likelihood of snapshots: the cells, their weighing, and a batch's errors."""
