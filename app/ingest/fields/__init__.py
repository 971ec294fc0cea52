"""From a sheet's headers and cells to typed columns under Celltide's names and units."""
