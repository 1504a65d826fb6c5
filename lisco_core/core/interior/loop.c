/* Newton's method along the central path: slower than the semismooth stage, but it converges from a poor start.
 *
 * This is Algorithm A of Waechter and Biegler, "On the implementation of an interior-point filter line-search
 * algorithm", Math. Program. 106 (2006). The comments in this folder name its steps, sections and equations.
 * Beyond the paper are the safeguards, and that a saddle is left along its negative curvature.
 */

typedef struct {
    int mode;
    double tolerance;
    bool may_lack_objective; /* its gradient was zero at the start */
    bool is_restoration_due;
    double restoration_goal; /* as a share of theta */
    double least_violation;
    bool was_tiny; /* the last step */
    int steps_within_tolerance;
    int failures; /* of the line search */
    int escapes;
} Interior;

static double least_mu(const Work *work, const Interior *state) {
    return MIN_MU * state->tolerance * work->barrier.sigma;
}

static bool is_last_barrier(const Work *work, const Interior *state) {
    return !(work->barrier.mu > 1.01 * least_mu(work, state));
}

static double elastic_regularisation(const Interior *state, double mu) {
    return state->mode == LISCO_MODE_ELASTIC ? larger(ELASTIC_SHARE * mu, MIN_ELASTIC) : 0;
}

static void schedule_restoration(Interior *state, bool is_due, double goal) {
    state->is_restoration_due = is_due;
    state->restoration_goal = goal;
}

/* Returns whether the problem is defined there. */
static bool begin_interior(Work *work, Lane *lane, Interior *state) {
    Barrier *b = &work->barrier;
    move_inside(work, lane->z);
    evaluate(work, lane, HUGE_VAL);
    state->may_lack_objective = largest(lane->conditions, work->nw) == 0;
    choose_units(work, lane);
    make_first_iterate(work, lane, state->tolerance);
    b->mu = INITIAL_MU;
    b->equality_regularisation = elastic_regularisation(state, b->mu);
    b->shift = b->last_shift = b->damping = 0;
    b->least_error = HUGE_VAL;
    b->filter_resets = 0;
    b->is_barred = false;
    forget_progress(b);
    refresh(work, lane);
    b->first_theta = larger(1, b->theta);
    schedule_restoration(state, state->mode == LISCO_MODE_FEASIBILITY_FIRST, GOAL_AT_ONCE);
    return b->theta < HUGE_VAL;
}

static bool must_restore(const Work *work, const Lane *lane, Interior *state) {
    state->least_violation = smaller(state->least_violation, lane->primal);
    return state->is_restoration_due && lane->primal > state->tolerance && work->barrier.theta > NEGLIGIBLE_THETA;
}

/* Returns an ending. */
static int restore_feasibility(Work *work, Lane *lane, Interior *state) {
    state->is_restoration_due = false;
    const int ending = restore(work, lane, state->restoration_goal);
    work->barrier.short_steps = work->barrier.idle_steps = 0;
    return ending;
}

/* Without an objective any feasible point is a solution, with all multipliers zero. This is tried once. */
static bool needs_no_multipliers(Work *work, Lane *lane, Interior *state) {
    const double tolerance = work->plan->tolerance;
    if (!(state->may_lack_objective && lane->newton && lane->primal <= CONVERGED_SHARE * tolerance &&
          lane->error > tolerance))
        return false;
    state->may_lack_objective = false;
    clear(lane->z + work->nw, work->nz - work->nw);
    evaluate(work, lane, HUGE_VAL);
    if (lane->error <= tolerance) {
        review_iterate(work, lane, NEVER);
        return true;
    }
    refresh(work, lane);
    return false;
}

/* */
static bool has_converged(const Work *work, const Lane *lane, Interior *state) {
    state->steps_within_tolerance += lane->error <= work->plan->tolerance;
    return lane->error <= CONVERGED_SHARE * work->plan->tolerance ||
           state->steps_within_tolerance > MAX_STEPS_WITHIN_TOLERANCE;
}

static bool gives_up(const Work *work, const Lane *lane, const Interior *state) {
    return stops(work, lane, state->failures > MAX_SEARCH_FAILURES, LISCO_REASON_NO_STEP_ACCEPTED) ||
           stops(work, lane, work->barrier.idle_steps > INTERIOR_PATIENCE, LISCO_REASON_NO_PROGRESS);
}

/* Begin another barrier problem. A limit with a large multiplier is relaxed less, or lambda g would show it. */
static void set_mu(Work *work, const Lane *lane, const Interior *state, double mu) {
    Barrier *b = &work->barrier;
    const double product = larger(mu, least_mu(work, state));
    for (int k = work->first_lam; k < work->nz; k++)
        b->relaxation[k] = smaller(b->relaxation[k], product / b->point[k]);
    /* An objective that was steep only at the start gets its weight back, or rounding would hide its curvature. */
    double gain =
        smaller(smaller(1 / b->sigma, 1 / largest(b->point + work->nw, work->nz - work->nw)), INITIAL_MU / mu);
    if (!(gain > WORTH_RESCALING)) gain = 1;
    b->mu = gain * mu;
    b->sigma *= gain;
    b->last_shift *= gain;
    b->equality_regularisation = elastic_regularisation(state, b->mu);
    weigh_objective(work, b->sigma);
    forget_progress(b);
    measure_trial(work, lane);
    accept_trial(work, lane);
}

/* Returns whether a barrier problem was solved. */
static bool lower_mu(Work *work, const Lane *lane, Interior *state) {
    const Barrier *b = &work->barrier;
    bool is_solved = false;
    while (!is_last_barrier(work, state) && (state->was_tiny || path_error(work) <= BARRIER_TOLERANCE * b->mu)) {
        set_mu(work, lane, state, larger(least_mu(work, state), smaller(MU_DECREASE * b->mu, pow(b->mu, MU_POWER))));
        state->was_tiny = false;
        is_solved = true;
    }
    return is_solved;
}

/* */
static bool factorise_interior(Work *work, const Lane *lane) {
    const Barrier *b = &work->barrier;
    linearise_barrier(work, lane);
    for (int k = work->nw; k < work->first_lam; k++) b->diagonal[k] = -b->equality_regularisation;
    for (int k = work->first_lam; k < work->nz; k++) b->diagonal[k] = -b->slack[k] / b->point[k];
    return factorise_barrier(work, b->damping);
}

/* Returns whether the solution of a barrier problem was a saddle, which it has stepped off. */
static bool escape_saddle(Work *work, Lane *lane, Interior *state) {
    Barrier *b = &work->barrier;
    if (!(state->escapes < MAX_ESCAPES && find_negative_curvature(work))) return false;
    try_step(work, lane, (Lengths){smaller(ESCAPE_LENGTH, 0.5 * longest_steps(work).primal), 0});
    if (b->trial_theta < HUGE_VAL) accept_trial(work, lane);
    refresh(work, lane);
    set_mu(work, lane, state, larger(b->mu, ESCAPE_MU));
    state->escapes++;
    state->steps_within_tolerance = state->failures = 0;
    b->least_error = HUGE_VAL;
    return true;
}

/* Whether the step is lost in rounding, where a line search would only see noise (section 3.9). */
static bool is_tiny(const Work *work) {
    const Barrier *b = &work->barrier;
    for (int k = 0; k < work->nw; k++)
        if (!(fabs(b->step[k]) <= RELATIVE_NOISE * (1 + fabs(b->point[k])))) return false;
    return b->theta < TINY_STEP_THETA;
}

/* Returns the step length, or 0. */
static double search_line(Work *work, Lane *lane, Interior *state, Lengths longest) {
    lane->rejection = longest.primal < 1 ? LISCO_REASON_LIMIT_AHEAD : LISCO_REASON_NONE;
    state->was_tiny = is_tiny(work);
    if (!state->was_tiny) return search_filter(work, lane, longest);
    state->failures += is_last_barrier(work, state);
    try_step(work, lane, longest);
    return work->barrier.trial_theta < HUGE_VAL ? longest.primal : 0;
}

static void recover_from_failure(Work *work, Lane *lane, Interior *state) {
    Barrier *b = &work->barrier;
    refresh(work, lane);
    schedule_restoration(state, lane->primal > state->tolerance && b->theta > WORTH_RESTORING, GOAL_AFTER_FAILURE);
    if (state->is_restoration_due) return;
    /* Nothing is left to restore, so the filter or the step itself is at fault. */
    state->failures++;
    b->filter_size = 0;
    b->damping = larger(FAILURE_DAMPING_GROWTH * b->shift, FAILURE_DAMPING);
}

/* */
static void take_interior_step(Work *work, Lane *lane, Interior *state, double t, double longest) {
    Barrier *b = &work->barrier;
    const int equalities = work->first_lam - work->nw;
    const double largest_nu = larger(EXPLOSION_FLOOR, largest(b->point + work->nw, equalities)), theta = b->theta;
    accept_trial(work, lane);
    adapt_damping(b, work->nw, t, longest);
    watch_filter(b);
    watch_progress(b, t, theta, lane->error);
    if (largest(b->point + work->nw, equalities) > EXPLOSION * largest_nu && state->mode != LISCO_MODE_ELASTIC) {
        /* The linearised equalities contradict each other, and the step in nu only measures by how much. */
        linearise_barrier(work, lane);
        estimate_multipliers(work);
        refresh(work, lane);
    }
    lane->newton++;
    lane->kind = LISCO_KIND_INTERIOR;
    lane->length = t;
    review_iterate(work, lane, NEVER);
    schedule_restoration(state, is_jammed(b) && state->mode != LISCO_MODE_PATIENT, GOAL_AFTER_JAM);
}

/* Returns whether it ended at a local minimum of the violation. */
static bool follow_central_path(Work *work, Lane *lane, Interior *state) {
    const Barrier *b = &work->barrier;
    while (may_step(work, lane) &&
           !stops(work, lane, !(largest(b->point, work->nw) < DIVERGENCE), LISCO_REASON_DIVERGING)) {
        if (must_restore(work, lane, state)) {
            const int ending = restore_feasibility(work, lane, state);
            if (ending != LISCO_ENDING_NEAR) return ending == LISCO_ENDING_INFEASIBLE;
            continue;
        }
        if (needs_no_multipliers(work, lane, state)) break;
        const bool is_converged = has_converged(work, lane, state);
        if ((is_converged && b->shift == 0) || gives_up(work, lane, state)) break;
        const bool is_solved = is_converged || lower_mu(work, lane, state);
        if (stops(work, lane, !factorise_interior(work, lane), LISCO_REASON_SINGULAR)) break;
        if (is_solved && escape_saddle(work, lane, state)) continue;
        if (is_converged) break;

        find_barrier_step(work, b->residual);
        const Lengths longest = longest_steps(work);
        const double t = search_line(work, lane, state, longest);
        if (t == 0) recover_from_failure(work, lane, state);
        else take_interior_step(work, lane, state, t, longest.primal);
    }
    return false;
}

/* Returns an ending. It certifies nothing: the semismooth stage finishes, which puts the point on its active limits. */
static int run_interior(Work *work, Lane *lane, int mode) {
    const double tolerance = work->plan->tolerance;
    Interior state = {.mode = mode, .tolerance = smaller(tolerance, LOOSEST_TOLERANCE), .least_violation = HUGE_VAL};
    if (stops(work, lane, !begin_interior(work, lane, &state), LISCO_REASON_NOT_FINITE)) return LISCO_ENDING_STALLED;
    if (follow_central_path(work, lane, &state)) {
        const bool was_never_feasible =
            smaller(smaller(state.least_violation, lane->primal), lane->best_error) > tolerance;
        return was_never_feasible ? LISCO_ENDING_INFEASIBLE : LISCO_ENDING_STALLED;
    }
    evaluate(work, lane, NEVER); /* the next stage needs the residual, which this one does without */
    return smaller(lane->norm, lane->error) < NEAR_SOLUTION ? LISCO_ENDING_NEAR : LISCO_ENDING_STALLED;
}

/* Solve again from beside a certified point, if the shift that Newton needed there hides negative curvature.
 * The saddle stays the lane's best point, so it is the answer if that leads nowhere. */
static void leave_saddle(Work *work, Lane *lane, double shift) {
    allow_steps(work, lane, STEPS_AFTER_ESCAPE);
    if (!(may_step(work, lane) && curves_down(work, shift))) return;
    for (int k = 0; k < work->nw; k++) lane->z[k] += ESCAPE_LENGTH * work->barrier.right[k] * work->model->z_unit[k];
    lane->is_certified = false;
    if (run_interior(work, lane, LISCO_MODE_USUAL) == LISCO_ENDING_NEAR) run_semismooth(work, lane, 0);
}
