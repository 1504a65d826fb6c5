/* Semismooth Newton: the quick finish from a good start.
 *
 * Far from a solution it linearises the Fischer-Burmeister residual, which blends active and inactive inequalities.
 * Closer in it linearises min(lambda, -g), which commits to an active set and so has no curvature of its own to
 * overcome. While that set barely changes and the residual falls fast, the factorisation is used again.
 *
 * Where the solutions form a flat set, a plain step wanders far along it. Damping adds a multiple of |r| to the
 * Hessian's diagonal, as Levenberg and Marquardt do, which keeps the step short there and fades as the point converges.
 */

/* Each row of phi divided by its slope in g, which makes the Jacobian symmetric. */
static void linearise_fb(const Work *work, const Lane *lane) {
    const double *phi = lane->r + work->first_lam, *lams = lane->z + work->first_lam;
    const double *by_g = work->dphi_dg, *by_lam = work->dphi_dlam;
    double *restrict diagonal = work->kkt.dual_diagonal, *restrict residual = work->kkt.dual_residual;
    take_fb_slopes(work, lane);
    for (int i = 0; i < work->ng; i++) {
        const double inverse = 1 / smaller(by_g[i], -1 / INACTIVE_DIAGONAL);
        const double entry = -by_lam[i] * inverse, value = phi[i] * inverse;
        const bool is_out = (by_g[i] > -FB_FLAT_SLOPE) & (lams[i] == 0);
        diagonal[i] = is_out ? HUGE_VAL : entry;
        residual[i] = is_out ? 0 : value;
    }
}

/* Ask for g = 0 or lambda = 0 in each row. Returns whether the choice is the same as the last. */
static bool linearise_active_set(const Work *work, const Lane *lane) {
    const int first = work->first_lam;
    const double *lams = lane->z + first, *per_unit = work->model->per_unit + first;
    const double *gs = lane->conditions + first, *factor = work->model->r_factor + first;
    double *restrict diagonal = work->kkt.dual_diagonal, *restrict residual = work->kkt.dual_residual;
    int64_t changes = 0;
    for (int i = 0; i < work->ng; i++) {
        const double lam = lams[i] * per_unit[i], g = gs[i] * factor[i];
        const double inactive = lam != 0 ? INACTIVE_DIAGONAL : HUGE_VAL, released = -INACTIVE_DIAGONAL * lam;
        changes |= (lam + g > 0 ? -1 : 0) ^ (diagonal[i] == 0 ? -1 : 0);
        diagonal[i] = from_bits(bits_of(inactive) & (lam + g > 0 ? 0 : -1));
        residual[i] = lam + g > 0 ? g : released;
    }
    return !changes;
}

/* Make the step take each inactive multiplier to zero exactly. */
static void release_inactive(const Work *work) {
    const double *diagonal = work->kkt.dual_diagonal, *residual = work->kkt.dual_residual;
    double *restrict step = work->kkt.step + work->first_lam;
    for (int i = 0; i < work->ng; i++) {
        const double released = residual[i] * (1 / INACTIVE_DIAGONAL), held = step[i];
        step[i] = diagonal[i] != 0 ? released : held;
    }
}

/* Halve the step until |r| is below what is allowed, and return its length. On an active set it is whole or nothing. */
static double search_residual(const Work *work, Lane *lane, double allowed, bool is_committed) {
    double t = 1;
    copy(lane->anchor, lane->z, work->nz);
    move_along_step(work, lane, t);
    while (t != 0 && !(lane->norm < (1 - SEMISMOOTH_ARMIJO * t) * allowed)) {
        lane->rejection = isfinite(lane->norm) ? LISCO_REASON_RESIDUAL_ROSE : LISCO_REASON_NOT_FINITE;
        t = is_committed || t < SEMISMOOTH_MIN_STEP ? 0 : t / 2;
        move_along_step(work, lane, t);
    }
    return t;
}

typedef struct {
    int steps;
    double shift;    /* the last that the inertia called for, or 0 */
    double radius;   /* of |r|, within which it commits to an active set */
    double least;    /* |r| when it last made progress */
    int idle;        /* steps since then */
    double reusable; /* the |r| below which the factor serves another step */
    bool is_committed;
    bool reuses_factor;
    bool has_new_set;
} Semismooth;

/* The residual that the next step must stay below. */
static double allowed_norm(const Semismooth *state, double norm) {
    if (!state->is_committed) {
        const bool may_rise = state->steps < NONMONOTONE_STEPS || state->shift != 0;
        return may_rise ? NONMONOTONE_RISE * larger(norm, NONMONOTONE_FLOOR) : norm;
    }
    if (state->reuses_factor && !state->has_new_set) return norm;
    return state->steps < NONMONOTONE_ACTIVE_SET_STEPS ? NONMONOTONE_RISE * norm : SEMISMOOTH_PROGRESS * state->least;
}

/* The factor serves again if the last step has shrunk the residual, but for the rows that have changed sides. */
static void choose_linearisation(Work *work, const Lane *lane, Semismooth *state) {
    state->is_committed = lane->norm < state->radius;
    if (!state->is_committed) {
        state->reuses_factor = false;
        linearise_fb(work, lane);
        return;
    }
    state->has_new_set = !linearise_active_set(work, lane);
    if (!state->has_new_set) state->reuses_factor = lane->norm < state->reusable;
    else
        state->reuses_factor =
            sqrt(dot(lane->r, lane->r, work->first_lam)) < state->reusable && update_active_set(work);
}

/* Returns whether there is one. */
static bool find_semismooth_step(Work *work, const Lane *lane, Semismooth *state, double least_shift) {
    if (!state->reuses_factor) {
        state->shift = factorise_newton(work, lane, least_shift, state->shift, REGULARISATION);
        if (isnan(state->shift)) return false;
        if (state->shift <= least_shift) state->shift = 0;
    }
    write_right_side(work, lane);
    solve_with_updates(work, work->kkt.step);
    if (state->is_committed) release_inactive(work);
    return true;
}

static void note_semismooth_step(const Lane *lane, Semismooth *state, double t, double before) {
    if (t == 0 && !state->reuses_factor) state->radius = REUSE_DECREASE * state->least;
    state->reusable = state->is_committed && state->shift == 0 && t != 0 ? REUSE_DECREASE * before : 0;
    state->steps++;
    state->idle++;
    if (lane->norm < SEMISMOOTH_PROGRESS * state->least) {
        state->least = lane->norm;
        state->idle = 0;
    }
}

/* Iterate until the lane is certified, stalls or reaches a limit. Returns the last shift that the inertia called for.
 */
static double run_semismooth(Work *work, Lane *lane, double damping) {
    Semismooth state = {.radius = ACTIVE_SET_RADIUS, .least = lane->norm};
    if (lane->tries_old_factor && work->kkt.is_reusable) state.reusable = HUGE_VAL;
    lane->tries_old_factor = false;
    lane->kind = LISCO_KIND_SEMISMOOTH;
    while (!stops(work, lane, state.idle > SEMISMOOTH_PATIENCE, LISCO_REASON_NO_PROGRESS) && may_step(work, lane)) {
        const double before = lane->norm;
        choose_linearisation(work, lane, &state);
        const double allowed = allowed_norm(&state, before);
        if (stops(work, lane, !find_semismooth_step(work, lane, &state, damping * before), LISCO_REASON_SINGULAR))
            break;
        const double t = search_residual(work, lane, allowed, state.is_committed);
        lane->newton++;
        if (review_iterate(work, lane, work->plan->tolerance)) break;
        if (stops(work, lane, t == 0 && !state.is_committed, LISCO_REASON_NO_STEP_ACCEPTED)) break;
        const bool may_wander = lane->first_objective < HUGE_VAL && (state.shift > 0 || lane->norm > before / 2);
        const bool has_wandered = may_wander && is_uphill(work, lane, take_objective(work, lane));
        if (stops(work, lane, has_wandered, LISCO_REASON_WORSE_THAN_START)) break;
        note_semismooth_step(lane, &state, t, before);
    }
    work->kkt.is_reusable = lane->is_certified && state.is_committed && state.shift == 0;
    return state.shift;
}

/* Near a solution with large multipliers, take out the part of them that cancels, and converge again.
 *
 * Where active rows are dependent, as at a state that is both bounded and pinned, an interior method lets that part
 * grow without end. With its regularisation times the multipliers for the rows' right-hand side, the system gives minus
 * that part. A point that was certified stays the lane's best one, so it is the answer if this leads nowhere. */
static void shrink_multipliers(Work *work, Lane *lane) {
    const double *per_unit = work->model->per_unit;
    double *z = lane->z, *step = work->kkt.step, after = 0;
    Bits top = 0;
    for (int k = work->nw; k < work->nz; k++) top = raised(top, z[k] * per_unit[k]);
    const double before = from_bits(top);
    allow_steps(work, lane, STEPS_AFTER_SHRINKING);
    if (!(before > LARGE_MULTIPLIER && lane->norm < NEAR_SOLUTION && may_step(work, lane))) return;

    linearise_active_set(work, lane);
    if (isnan(factorise_newton(work, lane, 0, 0, REGULARISATION))) return;
    for (int k = 0; k < work->nz; k++) {
        const bool is_active =
            k >= work->nw && (k < work->first_lam || work->kkt.dual_diagonal[k - work->first_lam] == 0);
        step[k] = is_active ? REGULARISATION * z[k] * per_unit[k] : 0;
    }
    solve_in_place(&work->kkt, step);
    for (int k = work->nw; k < work->nz; k++) after = larger(after, fabs(z[k] * per_unit[k] + step[k]));
    if (!(after < WORTH_SHRINKING * before)) return;

    for (int k = work->nw; k < work->nz; k++) z[k] += step[k] * work->model->z_unit[k];
    lane->is_certified = false;
    evaluate(work, lane, NEVER);
    run_semismooth(work, lane, 0);
}
