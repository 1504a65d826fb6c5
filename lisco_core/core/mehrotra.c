/* The warm interior finish: for a good start whose active set is still in doubt, as in bang-bang control.
 *
 * From d = lambda + g it takes the slack s and the multiplier with lambda - s = d and s lambda = mu: a point on the
 * central path that keeps the start's guess of what binds. Mehrotra's predictor and corrector then lower mu as fast as
 * the steps allow. There is no filter and no restoration. A start that is not good enough is given up.
 */

/* The shares of a step for the variables and slacks, and for the multipliers of the inequalities. */
typedef struct {
    double primal;
    double dual;
} Lengths;

static void move_onto_path(const Work *work, Lane *lane, double mu) {
    const lisco_model *model = work->model;
    for (int i = 0; i < work->ng; i++) {
        const int k = work->first_lam + i;
        const double d = lane->z[k] * model->per_unit[k] + lane->conditions[k] * model->r_factor[k];
        const double large = (fabs(d) + sqrt(d * d + 4 * mu)) / 2, small = mu / large; /* a difference would cancel */
        work->slack[i] = d > 0 ? small : large;
        work->scaled_lam[i] = d > 0 ? large : small;
    }
    for (int i = 0; i < work->ng; i++)
        lane->z[work->first_lam + i] = work->scaled_lam[i] * model->z_unit[work->first_lam + i];
    evaluate(work, lane, NEVER);
}

static double per_inequality(const Work *work, double total) { return (total + 1e-300) / (work->ng ? work->ng : 1); }

/* The mean of s lambda after a step of these lengths. */
static double mu_after(const Work *work, Lengths t) {
    const double *lam_step = work->kkt.step + work->first_lam;
    double *restrict products = work->products;
    for (int i = 0; i < work->ng; i++)
        products[i] = (work->slack[i] + t.primal * work->slack_step[i]) * (work->scaled_lam[i] + t.dual * lam_step[i]);
    return per_inequality(work, sum_of_sizes(products, work->ng));
}

/* Solve for the step, slacks included. It goes `reach` of the way to the first slack and multiplier that vanish. */
static Lengths find_mehrotra_step(const Work *work, const Lane *lane, double reach) {
    const KktSystem *kkt = &work->kkt;
    const double *g = lane->conditions + work->first_lam, *factor = work->model->r_factor + work->first_lam;
    const double *lam_step = kkt->step + work->first_lam;
    double *restrict slack_step = work->slack_step;
    write_right_side(work, lane);
    solve_in_place(kkt, kkt->step);
    for (int i = 0; i < work->ng; i++)
        slack_step[i] = kkt->dual_residual[i] - g[i] * factor[i] - work->slack[i] - kkt->dual_diagonal[i] * lam_step[i];
    return (Lengths){smaller(reach * way_to_zero(work->slack, slack_step, work->ng), 1),
                     smaller(reach * way_to_zero(work->scaled_lam, lam_step, work->ng), 1)};
}

/* The predictor aims at mu = 0. */
static void aim_predictor(const Work *work, const Lane *lane) {
    const double *g = lane->conditions + work->first_lam, *factor = work->model->r_factor + work->first_lam;
    for (int i = 0; i < work->ng; i++) work->kkt.dual_diagonal[i] = work->slack[i] / work->scaled_lam[i];
    for (int i = 0; i < work->ng; i++) work->kkt.dual_residual[i] = g[i] * factor[i];
}

/* The second-order term counts only as far as the predictor could go: in full it misleads. */
static void aim_corrector(const Work *work, Lengths t, double goal) {
    const double *lam_step = work->kkt.step + work->first_lam;
    for (int i = 0; i < work->ng; i++)
        work->kkt.dual_residual[i] +=
            (goal - t.primal * t.dual * work->slack_step[i] * lam_step[i]) / work->scaled_lam[i];
}

static void take_mehrotra_step(const Work *work, Lane *lane, Lengths t) {
    const int first = work->first_lam;
    add_multiple(work->slack, work->slack_step, t.primal, work->ng);
    add_multiple(work->scaled_lam, work->kkt.step + first, t.dual, work->ng);
    copy(lane->anchor, lane->z, first);
    for (int i = 0; i < work->ng; i++) lane->anchor[first + i] = work->scaled_lam[i] * work->model->z_unit[first + i];
    clear(work->kkt.step + first, work->ng);
    move_along_step(work, lane, t.primal);
    lane->rejection = t.primal < 1 ? LISCO_REASON_LIMIT_AHEAD : LISCO_REASON_NONE;
    lane->newton++;
}

/* Returns an ending. */
static int run_mehrotra(Work *work, Lane *lane, double first_mu) {
    const double least_mu = MEHROTRA_MIN_MU * work->plan->tolerance * work->model->objective_factor;
    double shift = 0;
    double regularisation = REGULARISATION;
    int short_steps = 0;
    lane->kind = LISCO_KIND_WARM;
    move_onto_path(work, lane, larger(first_mu, least_mu));
    while (may_step(work, lane) &&
           !stops(work, lane, short_steps > MEHROTRA_MAX_SHORT_STEPS, LISCO_REASON_NO_PROGRESS)) {
        const double mu = per_inequality(work, dot(work->slack, work->scaled_lam, work->ng));
        aim_predictor(work, lane);
        shift = factorise_newton(work, lane, 0, shift, regularisation);
        if (stops(work, lane, isnan(shift), LISCO_REASON_SINGULAR)) break;
        Lengths t = find_mehrotra_step(work, lane, 1);

        const double fall = mu_after(work, t) / mu;
        const double goal = larger(least_mu, mu * larger(MEHROTRA_MIN_CENTRING, fall * fall * fall));
        aim_corrector(work, t, goal);
        t = find_mehrotra_step(work, lane, larger(FRACTION_TO_BOUNDARY, 1 - 2 * goal / mu));

        const double before = lane->error;
        take_mehrotra_step(work, lane, t);
        /* Where rows nearly depend on each other, the regularisation leaves whole steps to converge only linearly. */
        const bool is_slow = goal == least_mu && t.primal == 1 && lane->error > SLOW_CONVERGENCE * before;
        const bool is_stuck = is_slow && regularisation == MIN_REGULARISATION && lane->error > lane->best_error;
        if (is_slow && lane->error <= before)
            regularisation = larger(REGULARISATION_DECREASE * regularisation, MIN_REGULARISATION);
        if (review_iterate(work, lane, work->plan->tolerance)) break;
        if (stops(work, lane, !(lane->norm < HUGE_VAL), LISCO_REASON_NOT_FINITE)) break;
        short_steps += is_stuck || t.primal < MEHROTRA_SHORT_STEP;
    }
    return lane->norm < NEAR_SOLUTION ? LISCO_ENDING_NEAR : LISCO_ENDING_STALLED;
}
