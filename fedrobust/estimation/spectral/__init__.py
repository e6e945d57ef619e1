"""The fast solver: filters that take weight from points that stretch the covariance."""
