/* The restoration phase: where the filter accepts no step, lower the violation alone (section 3.3).
 *
 * Unlike Waechter and Biegler's, it minimises the squares of the violations, with the variables' bounds kept:
 *
 *     psi = |c|^2 / 2e - mu sum log s,    where e is about |c|.
 *
 * The best slack of a constraint has a closed form, so psi is a smooth function of w, and Newton's method on it has the
 * same matrix as before with e added to E. The multipliers are c / e. Where psi is least, they weigh constraints whose
 * gradients cancel while their violations do not: the evidence that no point nearby is feasible.
 */

typedef struct {
    double goal;    /* for theta */
    double main_mu; /* the main method's, with its regularisation of the equalities */
    double main_regularisation;
    double e;
    double barrier; /* about mu / e */
    double damping; /* times e */
    double psi;
    double least;    /* |c| when it last made progress */
    int progress_at; /* the count of steps then */
    int escapes;
    bool has_moved; /* since the barrier was lowered */
} Restoration;

/* Give the trial point its best slacks, aim at the multipliers that go with them, and return psi. */
static double settle_slacks(const Work *work, const Lane *lane, double e) {
    const Barrier *b = &work->barrier;
    double psi = 0;
    for (int k = work->nw; k < work->nz; k++) {
        if (is_bound(work, k)) {
            b->aimed[k] = k >= work->first_lam ? b->mu / b->trial_slack[k] : b->point[k];
            continue;
        }
        double c = lane->conditions[k] * b->factor[k];
        if (k >= work->first_lam) {
            const double g = c - b->relaxation[k];
            const double large = (fabs(g) + sqrt(g * g + 4 * e * b->mu)) / 2, small = e * b->mu / large;
            c = g > 0 ? large : small;
            b->trial_slack[k] = g > 0 ? small : large;
        }
        b->aimed[k] = c / e;
        psi += c * c / (2 * e);
    }
    return psi - b->mu * sum_of_logs(b->trial_slack + work->first_lam, work->ng);
}

/* |c| / e, which is kept near 1. */
static double relative_violation(const Work *work) {
    const double *aimed = work->barrier.aimed;
    double squares = 0;
    for (int k = work->nw; k < work->nz; k++) squares += is_bound(work, k) ? 0 : aimed[k] * aimed[k];
    return sqrt(squares);
}

/* How far the iterate is from a stationary point of psi. */
static double restoration_error(const Work *work, double e) {
    const Barrier *b = &work->barrier;
    double error = 0;
    for (int k = 0; k < work->nz; k++) {
        if (k < work->nw) error = larger(error, fabs(b->residual[k]));
        else if (!is_bound(work, k)) error = larger(error, fabs(b->aimed[k] - b->point[k]));
        else if (k >= work->first_lam) error = larger(error, fabs(b->point[k] * b->slack[k] - b->mu) / e);
    }
    return error;
}

static bool factorise_restoration(Work *work, const Lane *lane, const Restoration *state) {
    Barrier *b = &work->barrier;
    linearise_barrier(work, lane);
    for (int k = work->nw; k < work->nz; k++) {
        const double ratio = k >= work->first_lam ? b->slack[k] / (is_bound(work, k) ? b->point[k] : b->aimed[k]) : 0;
        b->diagonal[k] = is_bound(work, k) ? -ratio : -ratio - state->e;
    }
    b->damping = state->damping / state->e;
    return factorise_barrier(work, b->damping);
}

/* Newton's step on psi, and its slope. The Hessian has the multipliers that the last step predicted (Gauss-Newton). */
static double find_restoration_step(const Work *work) {
    const Barrier *b = &work->barrier;
    for (int k = 0; k < work->nz; k++)
        b->right[k] = k < work->nw ? -b->residual[k] : b->diagonal[k] * (b->aimed[k] - b->point[k]);
    complete_step(work);
    return constraint_slope(work, b->aimed);
}

/* Leave a trial point that lowers psi as Armijo asks. Returns its share of the longest step, or 0. */
static double search_violation(Work *work, Lane *lane, const Restoration *state, double slope) {
    const Barrier *b = &work->barrier;
    for (int k = work->first_lam; k < work->nz; k++)
        if (!is_bound(work, k)) { /* only the bounds hold a step back */
            b->step[k] = larger(b->step[k], -FRACTION_TO_BOUNDARY * b->point[k]);
            b->slack_step[k] = 0;
        }
    const Lengths longest = longest_steps(work);
    if (longest.primal < 1 && !lane->rejection) lane->rejection = LISCO_REASON_LIMIT_AHEAD;
    double share = 1;
    while (share > RESTORATION_MIN_STEP) {
        lane->length = share * longest.primal;
        try_step(work, lane, (Lengths){lane->length, longest.dual});
        const double allowed =
            state->psi + RESTORATION_ARMIJO * lane->length * slope + 10 * RELATIVE_NOISE * fabs(state->psi);
        if (b->trial_theta < HUGE_VAL && settle_slacks(work, lane, state->e) <= allowed) return share;
        lane->rejection = b->trial_theta < HUGE_VAL ? LISCO_REASON_NO_DECREASE : LISCO_REASON_NOT_FINITE;
        share /= 2;
    }
    return 0;
}

static void take_restoration_step(Work *work, Lane *lane, Restoration *state, double share) {
    if (share == 1) state->damping = larger(state->damping / DAMPING_GROWTH, RESTORATION_MIN_DAMPING);
    else if (share < FAIR_STEP) state->damping *= DAMPING_GROWTH;
    state->has_moved = true;
    lane->newton++;
    lane->kind = LISCO_KIND_RESTORATION;
    lane->error = larger(lane->best_error, lane->primal); /* its multipliers are not the problem's */
    record_iterate(work, lane);
    accept_trial(work, lane);
}

/* Whether the main method, at its own mu, takes the iterate. The trial point is left as it would have it. */
static bool is_restored(Work *work, const Lane *lane, const Restoration *state) {
    Barrier *b = &work->barrier;
    const double mu = b->mu;
    for (int k = work->first_lam; k < work->nz; k++) {
        const double room = b->relaxation[k] - lane->conditions[k] * b->factor[k];
        if (!is_bound(work, k) && room > TRUE_SLACK_SHARE * b->slack[k]) b->trial_slack[k] = room;
    }
    b->mu = state->main_mu;
    measure_trial(work, lane);
    b->mu = mu;
    return b->trial_theta <= state->goal && passes_filter(b);
}

/* Give the objective this weight, and take central multipliers of at most that size. */
static void change_phase(Work *work, Lane *lane, double weight, double most) {
    Barrier *b = &work->barrier;
    b->last_shift = 0;
    weigh_objective(work, weight * b->sigma);
    for (int k = work->nw; k < work->nz; k++)
        b->point[k] = k >= work->first_lam ? smaller(b->mu / b->slack[k], most) : 0;
    refresh(work, lane);
}

/* Returns whether e has followed the violation down, which changes psi. */
static bool follow_violation(Work *work, const Lane *lane, Restoration *state) {
    state->psi = settle_slacks(work, lane, state->e);
    accept_trial(work, lane);
    const double size = relative_violation(work);
    if (size * state->e < THETA_PROGRESS * state->least) {
        state->least = size * state->e;
        state->progress_at = lane->newton;
    }
    if (!(size < 0.5) || lane->newton - state->progress_at > RESTORATION_PATIENCE) return false;
    state->e *= size;
    work->barrier.mu *= size;
    return true;
}

/* Returns whether there was a lower one to go on with, for a slope of `flat` that counts as zero. */
static bool lower_restoration_barrier(Barrier *b, Restoration *state, double flat) {
    const double least = RESTORATION_DECREASE * flat;
    if (!(state->barrier > 1.1 * least)) return false;
    const double lower = larger(least, smaller(RESTORATION_DECREASE * state->barrier, pow(state->barrier, MU_POWER)));
    b->mu = b->mu * lower / state->barrier;
    state->barrier = lower;
    state->has_moved = false;
    return true;
}

static int lower_violation(Work *work, Lane *lane, Restoration *state) {
    while (may_step(work, lane) && state->e > FULLY_RESTORED) {
        if (follow_violation(work, lane, state)) continue;
        const int idle = lane->newton - state->progress_at;
        if (stops(work, lane, idle > RESTORATION_PATIENCE, LISCO_REASON_NO_PROGRESS)) break;
        const double flat = idle < RESTORATION_SLOW_STEPS ? STATIONARY : NEARLY_STATIONARY;
        const bool is_settled =
            state->has_moved && restoration_error(work, state->e) <= larger(BARRIER_TOLERANCE * state->barrier, flat);
        if (is_settled && lower_restoration_barrier(&work->barrier, state, flat)) continue;

        if (stops(work, lane, !factorise_restoration(work, lane, state), LISCO_REASON_SINGULAR)) break;
        const bool is_minimum =
            is_settled && !(state->escapes++ < RESTORATION_MAX_ESCAPES && find_negative_curvature(work));
        if (stops(work, lane, is_minimum, LISCO_REASON_LEAST_VIOLATION)) return LISCO_ENDING_INFEASIBLE;
        const double share = search_violation(work, lane, state, is_settled ? 0 : find_restoration_step(work));
        if (stops(work, lane, share == 0, LISCO_REASON_NO_STEP_ACCEPTED)) break;
        take_restoration_step(work, lane, state, share);
        if (is_restored(work, lane, state)) {
            accept_trial(work, lane);
            return LISCO_ENDING_NEAR;
        }
    }
    return LISCO_ENDING_STALLED;
}

/* Go from the iterate to one that passes the filter with this share of its violation, and end NEAR.
 * INFEASIBLE says that the lane's z is a local minimum of the violation, and STALLED that the phase gave up. */
static int restore(Work *work, Lane *lane, double share) {
    Barrier *b = &work->barrier;
    const int steps_before = lane->newton;
    Restoration state = {.goal = share * b->theta,
                         .main_mu = b->mu,
                         .main_regularisation = b->equality_regularisation,
                         .e = b->theta,
                         .barrier = RESTORATION_BARRIER,
                         .damping = RESTORATION_DAMPING,
                         .least = HUGE_VAL,
                         .progress_at = lane->newton};
    add_to_filter(b);
    b->equality_regularisation = 0;
    b->mu = state.barrier * state.e / sqrt(work->ng ? work->ng : 1);
    change_phase(work, lane, NO_WEIGHT, 1);

    int ending = lower_violation(work, lane, &state);
    if (ending == LISCO_ENDING_INFEASIBLE) return ending;
    if (state.e <= FULLY_RESTORED && lane->newton > steps_before) { /* feasible, whatever the filter says */
        ending = LISCO_ENDING_NEAR;
        b->filter_size = 0;
    }
    b->mu = state.main_mu;
    b->equality_regularisation = state.main_regularisation;
    b->damping = 0;
    change_phase(work, lane, 1, MAX_RESTORED_MULTIPLIER);
    return ending;
}
