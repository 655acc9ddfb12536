"""Pages, figures and tables, made from programs and results. It knows no particular model."""
