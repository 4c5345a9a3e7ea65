"""Max-cut in any ℓp norm."""
