/* The filter line search with second-order corrections: step A-5.
 *
 * A trial point must lower the violation theta or the barrier objective phi, against the iterate and against each pair
 * in the filter. Where theta is small and the step promises more for phi, it must lower phi as Armijo asks.
 */

/* Bar the iterate and what is no better (22). A full filter overwrites its oldest pair. */
static void add_to_filter(Barrier *b) {
    double *pair = b->filter + (ptrdiff_t)2 * (b->filter_size++ % FILTER_ROOM);
    pair[0] = (1 - THETA_MARGIN) * b->theta;
    pair[1] = b->phi - PHI_MARGIN * b->theta;
}

static bool passes_filter(const Barrier *b) {
    const double *pair = b->filter;
    for (int i = 0; i < fewer(b->filter_size, FILTER_ROOM); i++, pair += 2)
        if (b->trial_theta > pair[0] && b->trial_phi > pair[1] + RELATIVE_NOISE * fabs(b->phi)) return false;
    return true;
}

static bool is_nearly_feasible(const Barrier *b) { return b->theta <= THETA_MIN * b->first_theta; }

/* Whether to take the trial point. If so, the filter is brought up to date. */
static bool judge_trial(Barrier *b, Lane *lane, double t, double slope) {
    const double rise = b->trial_phi - b->phi - RELATIVE_NOISE * fabs(b->phi);
    const bool promises = slope < 0 && t * pow(-slope, PHI_POWER) > pow(b->theta, THETA_POWER);
    const bool meets_armijo = rise <= FILTER_ARMIJO * t * slope;
    const bool lowers_either = b->trial_theta < (1 - THETA_MARGIN) * b->theta || rise <= -PHI_MARGIN * b->theta;
    const bool is_moderate =
        rise < MAX_PHI_RISE * larger(10, fabs(b->phi)) && b->trial_theta < THETA_MAX * b->first_theta;
    const bool is_better = is_moderate && (promises && is_nearly_feasible(b) ? meets_armijo : lowers_either);
    if (!(is_better && passes_filter(b))) {
        b->is_barred = is_better;
        lane->rejection = is_better                                 ? LISCO_REASON_FILTER
                          : isfinite(b->trial_theta + b->trial_phi) ? LISCO_REASON_NO_DECREASE
                                                                    : LISCO_REASON_NOT_FINITE;
        return false;
    }
    if (!(promises && meets_armijo)) add_to_filter(b);
    return true;
}

/* alpha_min of (23): below it, the linear models say that no trial point will do. */
static double shortest_step(const Barrier *b, double slope) {
    double shortest = THETA_MARGIN;
    if (slope < 0) {
        shortest = smaller(shortest, PHI_MARGIN * b->theta / -slope);
        if (is_nearly_feasible(b)) shortest = smaller(shortest, pow(b->theta, THETA_POWER) / pow(-slope, PHI_POWER));
    }
    return larger(MIN_STEP_SAFETY * shortest, MIN_STEP);
}

/* Of phi along the step. */
static double barrier_slope(const Work *work) {
    const Barrier *b = &work->barrier;
    const int nw = work->nw;
    double slope = dot(b->residual, b->step, nw) - constraint_slope(work, b->point) +
                   b->equality_regularisation * dot(b->point + nw, b->step + nw, work->first_lam - nw);
    for (int k = work->first_lam; k < work->nz; k++) slope -= b->mu * b->slack_step[k] / b->slack[k];
    return slope;
}

/* The constraints' curvature may be what spoiled a step of length t, so aim at where they turned out to be (A-5.5 to
 * Returns the length of a step that is taken, or else 0 with the Newton step back in place. */
static double correct_second_order(Work *work, Lane *lane, double t, double slope) {
    Barrier *b = &work->barrier;
    Lengths share = {t, 0};
    copy(b->corrected, b->residual, work->nz);
    for (int i = 0; i < MAX_CORRECTIONS; i++) {
        const double before = b->trial_theta;
        for (int k = work->nw; k < work->nz; k++)
            b->corrected[k] = share.primal * b->corrected[k] + b->trial_residual[k];
        find_barrier_step(work, b->corrected);
        share = longest_steps(work);
        try_step(work, lane, share);
        if (judge_trial(b, lane, t, slope)) return share.primal;
        if (!(b->trial_theta < CORRECTION_PROGRESS * before)) break;
    }
    find_barrier_step(work, b->residual);
    return 0;
}

/* Leave an acceptable trial point along the Newton step, from these lengths down. Returns its own, or 0. */
static double search_filter(Work *work, Lane *lane, Lengths t) {
    Barrier *b = &work->barrier;
    const double slope = barrier_slope(work);
    b->is_barred = false;
    try_step(work, lane, t);
    if (judge_trial(b, lane, t.primal, slope)) return t.primal;
    if (b->trial_theta >= b->theta && b->trial_theta > NEGLIGIBLE_THETA) {
        const double corrected = correct_second_order(work, lane, t.primal, slope);
        if (corrected != 0) return corrected;
    }
    const double shortest = shortest_step(b, slope);
    while (t.primal > 2 * shortest) {
        t.primal /= 2;
        try_step(work, lane, t);
        if (judge_trial(b, lane, t.primal, slope)) return t.primal;
    }
    return 0;
}
