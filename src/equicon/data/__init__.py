"""Reading and checking tables, formulas and specs."""
