"""Newton's method for the ball of a working set, in any geometry.

Each step solves the quadratic program, which picks the support, in a metric that is a multiple of the identity. The KKT
system then corrects that step for the true Hessian. Should the objective rise, the program's own step takes its place.
"""

import math

from torchmeb.solvers.numba import quadratic_program
from torchmeb.solvers.numba.certificate import lower_bound, soft_objective, soft_radius
from torchmeb.solvers.numba.evaluation import Evaluation, evaluation_workspace
from torchmeb.solvers.numba.geometry.interface import (
    Chart,
    Geometry,
    apply_hessian,
    chart_workspace,
    encode,
    exp,
    fill_logs,
    set_hessian,
)
from torchmeb.solvers.numba.kkt import KKTSystem, solve_kkt
from torchmeb.solvers.numba.quadratic_program import Methods, methods_workspace
from torchmeb.solvers.numba.quadratic_program.basis import NOBODY
from torchmeb.solvers.numba.quadratic_program.gram import gram_of_vectors
from torchmeb.solvers.numba.quadratic_program.program import QuadraticProgram, fill_caps, program_workspace, settle
from torchmeb.solvers.numba.runtime.jit import stage
from torchmeb.solvers.numba.runtime.memory import allocate, table
from torchmeb.solvers.numba.runtime.threads import Queue
from torchmeb.solvers.numba.runtime.views import Table, Vector, record
from torchmeb.solvers.numba.sets import Limits, Outcome, Points
from torchmeb.solvers.numba.space import EPS
from torchmeb.solvers.numba.vectors import copy, dot

CONVERGED, UNFINISHED, FAILED = range(3)
ROUNDING_MARGIN = 32
"""A mean log of so many roundings counts as zero."""
SPARE_DIGITS = 0.1
"""A float32 centre is found to this share of its own epsilon."""
STALL = 1e-9
"""A mean log below this share of the distances, or below their errors, which no longer halves, is rounding too."""
SHORT_STEP = 4
"""Times the least distance that the ball must resolve."""
ROUGHNESS = 0.2
"""With curvature, the program errs by about the step's square. It is solved only to this share of that."""
BACKTRACKS = 12
LEAST_METRIC = 1e-4


@record
class Search:
    evaluation: Evaluation
    outcome: Outcome
    start: Table
    """Where the current step began."""
    chart: Chart
    program: QuadraticProgram
    methods: Methods
    system: KKTSystem
    safe_step: Vector
    step: Vector
    spare: int
    """The working set takes so many points beyond those that it is sure to need."""
    is_soft: bool = False
    has_weights: bool = False
    least_metric: float = 0.0


def search_workspace(space: Geometry, n: int, capacity: int, spare: int) -> Search:
    chart = chart_workspace(space, n, capacity)
    gram = gram_of_vectors(chart.logs)
    return allocate(
        Search,
        space.width,
        evaluation=evaluation_workspace(n),
        outcome=Outcome(),
        spare=spare,
        start=table(1, space.length),
        chart=chart,
        program=program_workspace(gram, capacity, deficits=chart.radius_deficits, image=chart.mean_log),
        methods=methods_workspace(gram, capacity),
        system=allocate(KKTSystem, space.width),
    )


@stage()
def descend(space: Geometry, limits: Limits, points: Points, search: Search, enough: float, queue: Queue) -> int:
    """Step until the mean log is rounding, which is CONVERGED; or until it is the share `enough` of the distances."""
    chart = search.chart
    outcome = search.outcome
    program = search.program
    weights = program.basis.weights
    if not fill_logs(space, points, chart):
        return FAILED
    value = objective(search)
    previous = math.inf
    sole_ball = NOBODY
    roughness = 0.0 if space.is_flat else ROUGHNESS
    while True:
        _set_program(space, search, previous < math.inf)
        if not quadratic_program.solve(program, search.methods, roughness, queue):
            return FAILED
        extent = 0.0
        for i in range(chart.count):
            extent = max(extent, chart.distances[i] if weights[i] > 0 else 0.0)
        norm = math.sqrt(dot(chart.mean_log, chart.mean_log, space.width))
        # The optimum has Σ λv = 0.
        rounding = EPS * (ROUNDING_MARGIN * extent + 2 * max(program.metric, 1.0) * chart.rounding_error)
        enough_digits = SPARE_DIGITS * limits.epsilon * extent * min(program.metric, 1.0)
        has_stalled = previous / 2 < norm and norm <= STALL * extent + dot(weights, chart.errors, chart.count)
        last_sole_ball = sole_ball
        sole_ball = chart.places[program.basis.members[0]] if program.basis.size == 1 and not search.is_soft else NOBODY
        is_beside_it = sole_ball != NOBODY and sole_ball != last_sole_ball and extent > 0
        if (norm <= max(rounding, enough_digits) or has_stalled) and not is_beside_it:
            return CONVERGED
        if limits.tol > 0:
            lower = lower_bound(space, chart, weights, search.evaluation.largest_radius)
            if search.evaluation.largest_radius + value - lower <= limits.tol / 4:
                return CONVERGED
        if outcome.steps >= limits.steps or (norm <= enough * extent and previous < math.inf):
            return UNFINISHED
        if norm > previous / 2:  # a rough program may keep missing a point of the support
            roughness = 0.0
        previous = norm
        outcome.steps += 1
        _choose_steps(space, search, min(norm / extent, 0.1))
        # In flat space the program is the problem itself, unless a long step or a far origin magnifies its rounding.
        resolved = program.excess if program.has_deficits else extent
        is_exact = space.is_flat and not search.methods.pivots.is_rough and norm <= SHORT_STEP * resolved
        is_exact &= chart.rounding_error <= ROUNDING_MARGIN * extent
        if is_exact:
            keep_support(search)
        value = _line_search(space, points, search, sole_ball, value + rounding + chart.relative_error * extent)
        if math.isnan(value) or is_exact:
            return FAILED if math.isnan(value) else CONVERGED


@stage()
def keep_support(search: Search) -> None:
    """Drop the other points from the working set. The logs must then be filled again."""
    chart = search.chart
    weights, caps = search.program.basis.weights, search.program.basis.caps
    places, deficits = chart.places, chart.radius_deficits
    search.program.count = chart.count
    settle(search.program)
    kept = 0
    for i in range(chart.count):
        weight = weights[kept] = weights[i]
        caps[kept] = caps[i]
        places[kept] = places[i]
        deficits[kept] = deficits[i]
        kept += weight > 0
    chart.count = search.program.count = kept


@stage()
def objective(search: Search) -> float:
    """The root of the soft objective, or how far the radius exceeds the largest point's own."""
    chart = search.chart
    basis = search.program.basis
    if search.is_soft:
        radius = soft_radius(chart.distances, basis.caps, chart.count, search.methods.pivots.scratch)
        if not search.has_weights:
            fill_caps(basis, chart.distances, chart.count, radius)
            search.has_weights = True
        return soft_objective(chart.distances, basis.caps, chart.count, radius)
    excess = 0.0
    for i in range(chart.count):
        excess = max(excess, chart.distances[i] - chart.radius_deficits[i])
    return excess


@stage(inline=True)
def _set_program(space: Geometry, search: Search, has_stepped: bool) -> None:
    chart = search.chart
    program = search.program
    linear, distances, deficits = program.linear, chart.distances, chart.radius_deficits
    program.count = chart.count
    for i in range(chart.count):
        linear[i] = (distances[i] - deficits[i]) * (distances[i] + deficits[i])
    program.metric = 1.0
    if space.is_flat:
        return
    set_hessian(space, chart, program.basis.weights)
    program.metric = max(chart.hessian_scale, 1.0)  # at least the Hessian, so that the step descends
    if space.max_curvature > 0 and has_stepped:
        # Near a hemisphere the Hessian is far smaller than that, and steps so short would pick the wrong support.
        apply_hessian(space, chart, search.step, search.safe_step)
        curvature = abs(dot(search.step, search.safe_step, space.width)) / dot(search.step, search.step, space.width)
        program.metric = min(curvature if curvature > search.least_metric else search.least_metric, program.metric)


@stage(inline=True)
def _choose_steps(space: Geometry, search: Search, accuracy: float) -> None:
    chart = search.chart
    program = search.program
    # The program's step is Σ λv / metric. Newton's has H step = Σ λv, up to a combination of the edges.
    for k in range(space.width):
        search.step[k] = search.safe_step[k] = chart.mean_log[k] / program.metric
    if not space.is_flat and program.basis.size <= space.width:
        set_hessian(space, chart, program.basis.weights)
        solve_kkt(space, chart, program.gram, program.basis, search.system, chart.mean_log, search.step, accuracy)


@stage(inline=True)
def _line_search(space: Geometry, points: Points, search: Search, sole_ball: int, ceiling: float) -> float:
    """Move the centre to where the objective is at most `ceiling`, and give it; NaN if there is no such place.

    A ball that has all the weight may hold the others, and is then the answer, bit for bit.
    """
    chart = search.chart
    copy(chart.center[0], search.start[0], space.length)
    for attempt in range(BACKTRACKS):
        share = 3.0 ** (1 - attempt) if attempt > 1 else 1.0
        if attempt == 0 and sole_ball != NOBODY:
            encode(space, chart, points.rows[sole_ball:])
        else:
            exp(space, chart, search.start, search.safe_step if attempt else search.step, share)
        if fill_logs(space, points, chart):
            value = objective(search)
            if value <= ceiling:
                # The next metric may be smaller, unless this one made the step too long.
                search.least_metric = max(search.program.metric / (share if attempt > 1 else 8.0), LEAST_METRIC)
                return value
    return math.nan
