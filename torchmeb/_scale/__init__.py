"""What `distributed` and `streaming` are made of."""
