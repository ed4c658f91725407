"""Read the input, and explain what is wrong with it."""
