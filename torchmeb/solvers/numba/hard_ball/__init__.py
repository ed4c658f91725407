"""Exact hard balls: the maximum of λᵀMλ over the simplex is sin²(√κ r)/κ, and the centre is the λ-barycentre."""
