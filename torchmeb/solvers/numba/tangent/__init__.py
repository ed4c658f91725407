"""The kernels that work with logarithms at the centre: soft balls, balls of balls and Algorithm 1."""
