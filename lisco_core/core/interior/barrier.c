/* The barrier problem that the interior method is solving, and how it measures a point:
 *
 *     minimise  phi = sigma f(w) - mu sum log s + epsilon |nu|^2 / 2
 *     subject to  c = (h(w) - epsilon nu, g(w) + s - relaxation) = 0
 *
 * The equalities' regularisation epsilon is usually zero. A small one keeps nu small where they nearly depend on each
 * other. Everything here is in the method's own units, which it chooses anew at each start.
 */

/* Choose the units of grad L and of the multipliers in which the objective counts sigma times. */
static void weigh_objective(const Work *work, double sigma) {
    const Barrier *b = &work->barrier;
    for (int k = 0; k < work->nw; k++) b->factor[k] = sigma * b->unit[k];
    for (int k = work->nw; k < work->nz; k++) b->unit[k] = b->factor[k] / sigma;
}

/* Find theta, phi and the residual of the trial point, whose conditions are up to date. theta is NaN if any is. */
static void measure_trial(Work *work, const Lane *lane) {
    Barrier *b = &work->barrier;
    const int nw = work->nw, first = work->first_lam;
    const double objective = b->sigma * take_objective(work, lane), epsilon = b->equality_regularisation;
    double penalty = 0;
    for (int k = 0; k < work->nz; k++) b->trial_residual[k] = lane->conditions[k] * b->factor[k];
    for (int k = nw; epsilon != 0 && k < first; k++) {
        const double nu = lane->z[k] / b->unit[k];
        b->trial_residual[k] -= epsilon * nu;
        penalty += epsilon * nu * nu / 2;
    }
    for (int k = first; k < work->nz; k++) b->trial_residual[k] += b->trial_slack[k] - b->relaxation[k];
    b->trial_phi = objective - b->mu * sum_of_logs(b->trial_slack + first, work->ng) + penalty;
    const double *c = b->trial_residual + nw;
    b->trial_theta = isfinite(b->trial_phi + lane->error) ? sqrt(dot(c, c, work->nz - nw)) : (double)NAN;
}

INLINE double stepped(double x, double t, double step) {
    const double change = t * step;
    return x + (t != 0 ? change : 0);
}

/* Make the trial point (14). */
static void try_step(Work *work, Lane *lane, Lengths t) {
    const Barrier *b = &work->barrier;
    const double mu = b->mu;
    double *restrict z = lane->z, *restrict slack = b->trial_slack;
    for (int k = 0; k < work->first_lam; k++) z[k] = stepped(b->point[k], t.primal, b->step[k]) * b->unit[k];
    for (int k = work->first_lam; k < work->nz; k++) slack[k] = stepped(b->slack[k], t.primal, b->slack_step[k]);
    for (int k = work->first_lam; k < work->nz; k++) {
        const double lam = stepped(b->point[k], t.dual, b->step[k]), central = mu / slack[k];
        z[k] = clamp(lam, central * (1 / MAX_OFF_CENTRE), central * MAX_OFF_CENTRE) * b->unit[k];
    }
    evaluate(work, lane, HUGE_VAL);
    measure_trial(work, lane);
}

/* The trial point becomes the iterate. */
static void accept_trial(Work *work, const Lane *lane) {
    Barrier *b = &work->barrier;
    b->theta = b->trial_theta;
    b->phi = b->trial_phi;
    for (int k = 0; k < work->nz; k++) b->point[k] = lane->z[k] / b->unit[k];
    copy(b->slack + work->first_lam, b->trial_slack + work->first_lam, work->ng);
    copy(b->residual, b->trial_residual, work->nz);
}

/* Evaluate at the iterate, after it was changed in place or a trial point was turned down. */
static void refresh(Work *work, Lane *lane) {
    try_step(work, lane, (Lengths){0, 0});
    accept_trial(work, lane);
}

/* The shares of the step that keep s and lambda positive: the fraction-to-the-boundary rule (15). */
static Lengths longest_steps(const Work *work) {
    const Barrier *b = &work->barrier;
    const int first = work->first_lam;
    const double reach = smaller(larger(FRACTION_TO_BOUNDARY, 1 - b->mu), MAX_FRACTION_TO_BOUNDARY);
    return (Lengths){smaller(1, reach * way_to_zero(b->slack + first, b->slack_step + first, work->ng)),
                     smaller(1, reach * way_to_zero(b->point + first, b->step + first, work->ng))};
}

/* How far the iterate is from the central path at mu (5). Large multipliers get a wider margin. */
static double path_error(const Work *work) {
    const Barrier *b = &work->barrier;
    const int rows = work->nz - work->nw;
    const double size = sum_of_sizes(b->point + work->nw, rows) / (MULTIPLIER_SCALE * (rows ? rows : 1));
    Bits dual = bits_of(largest(b->residual, work->nw));
    for (int k = work->first_lam; k < work->nz; k++) dual = raised(dual, b->slack[k] * b->point[k] - b->mu);
    return larger(largest(b->residual + work->nw, rows), from_bits(dual) / larger(1, size));
}

static bool is_bound(const Work *work, int k) { return work->problem->bounded[k] >= 0; }
