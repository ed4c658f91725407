"""Newton's method on the logarithms at the centre, for any geometry and any kind of ball, and its backward pass."""
