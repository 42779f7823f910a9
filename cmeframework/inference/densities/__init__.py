"""The forms in which a posterior density is held. Points are arrays (rows, parameters)."""
