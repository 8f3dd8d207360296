"""Formulas, terms and priors as text. They are parsed and interpreted, and never run as code."""
