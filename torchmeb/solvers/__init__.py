"""The algorithms. They know neither autograd nor geoopt. Internal."""
