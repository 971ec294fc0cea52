"""From an engineering sheet's columns to the cells that the model takes."""
