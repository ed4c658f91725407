"""The largest gap that `Exact` calls OK when it has no `tol`. Every back end follows this rule.

For a radius U (with `nu`, the root of the objective), the result's epsilon ε, a centre that rounding moves by δ,
and a space whose curvature is felt at the length L:

    gap ≤ (SOLVER_ACCURACY + ROUNDINGS ε) U + min(ROUNDINGS δ, CURVATURE_SHARE L)
"""

SOLVER_ACCURACY = 1e-9
"""Ten times the relative gap that the least accurate solver promises."""
ROUNDINGS = 1024
"""A converged ball stays within some 64 roundings. This is far enough above that for no true result to be doubted."""
CURVATURE_SHARE = 0.25
"""Without this cap, a centre that has run off towards a boundary would explain any gap by its own rounding."""
