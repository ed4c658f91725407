"""How a kernel is compiled, cached, given memory and run on threads. Nothing here knows what a ball is."""
