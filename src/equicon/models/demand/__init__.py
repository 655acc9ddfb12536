"""What the models of market shares have in common: their keys, tastes, GMM and simulated markets."""
