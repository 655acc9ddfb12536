"""GMM, covariances, instruments, integration rules and interpolation. It knows no model."""
