/* Where the interior method begins, and in which units (sections 3.5, 3.6 and 3.8). */

/* Put the variables a little inside their bounds, and the multipliers at zero. */
static void move_inside(const Work *work, double *z) {
    for (int k = 0; k < work->nw; k++) {
        const double lower = work->problem->lower[k], upper = work->problem->upper[k];
        if (lower > -HUGE_VAL) z[k] = larger(z[k], lower + BOUND_PUSH * smaller(larger(1, fabs(lower)), upper - lower));
        if (upper < HUGE_VAL) z[k] = smaller(z[k], upper - BOUND_PUSH * smaller(larger(1, fabs(upper)), upper - lower));
    }
    clear(z + work->nw, work->nz - work->nw);
}

/* Scale by what the lane's point shows. The variables keep the model's units.
 *
 * A constraint is divided by its slope. An inequality that is far from its limit is divided by its value instead,
 * since a limit on a square has no slope at zero. So it hardly matters what a user has multiplied a constraint by. */
static void choose_units(Work *work, const Lane *lane) {
    const lisco_problem *problem = work->problem;
    Barrier *b = &work->barrier;
    double *slopes = b->right, steepest = 0;
    for (int k = 0; k < work->nz; k++) {
        b->unit[k] = k < work->nw ? work->model->z_unit[k] : 1;
        b->factor[k] = 1;
        slopes[k] = 0;
    }
    linearise_barrier(work, lane);
    for (int i = 0; i < problem->entry_count; i++)
        slopes[problem->entry_row[i]] = larger(slopes[problem->entry_row[i]], fabs(b->entries[i]));
    for (int k = work->nw; k < work->nz; k++) {
        const double size =
            larger(slopes[k], k >= work->first_lam && !is_bound(work, k) ? fabs(lane->conditions[k]) : 0);
        b->factor[k] = size > VANISHING_ROW ? 1 / clamp(size, MIN_ROW_SIZE, MAX_ROW_SIZE) : 1;
    }
    for (int k = 0; k < work->nw; k++)
        if (problem->lower[k] < problem->upper[k]) steepest = larger(steepest, fabs(lane->conditions[k]) * b->unit[k]);
    b->sigma = larger(MIN_OBJECTIVE_WEIGHT, smaller(1, MAX_GRADIENT / steepest));
    weigh_objective(work, b->sigma);
}

/* Give the lane's point slacks and multipliers.
 *
 * Only a bound's slack is exact, so that the problem is never evaluated outside its bounds. The others are large,
 * which keeps them from blocking the first steps. Relaxed limits leave an interior where the problem has none. */
static void make_first_iterate(const Work *work, const Lane *lane, double tolerance) {
    const Barrier *b = &work->barrier;
    for (int k = 0; k < work->first_lam; k++) b->point[k] = lane->z[k] / b->unit[k];
    for (int k = work->first_lam; k < work->nz; k++) {
        b->point[k] = 1;
        b->relaxation[k] = BOUND_RELAXATION * tolerance * b->factor[k];
        const double room = b->relaxation[k] - lane->conditions[k] * b->factor[k];
        b->slack[k] = larger(room, is_bound(work, k) ? b->relaxation[k] : 1);
    }
}
