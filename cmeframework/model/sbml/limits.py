"""Limits on SBML files, each far above any real model, so that a wrong file is refused quickly."""

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_XML_DEPTH = 1_000
MAX_CHAINED_OPERANDS = 2_000
MAX_SUBMODELS = 1_000

TOO_MANY_OPERANDS = f"a formula chains more than the limit of {MAX_CHAINED_OPERANDS:,} operands. Shorten it."
