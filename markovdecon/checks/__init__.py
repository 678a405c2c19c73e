"""Verdicts on processes: drift, irreducibility, aperiodicity, and the theorems that combine them."""
