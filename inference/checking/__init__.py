"""What the checks of a fit compute: pointwise terms, residuals, replicates and rolling forecasts."""
