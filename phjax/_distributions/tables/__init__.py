"""Any survival function as piecewise polynomials, which are cheap to evaluate and integrate."""
