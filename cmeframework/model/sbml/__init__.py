"""Reading and writing SBML. A model is imported exactly, or refused with every obstacle named."""
