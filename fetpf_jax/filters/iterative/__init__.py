"""The iterative ensemble Kalman smoother."""
