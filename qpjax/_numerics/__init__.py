"""Linear algebra, series and elementary functions. Nothing here knows of waves."""
