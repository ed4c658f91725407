"""The back ends, and the choice among them. They know neither geoopt nor the caller's graph. Internal."""
