/* The symmetric system that every Newton step solves:
 *
 *     | H + shift I   A^T   B^T | | dw      |       | grad L |
 *     | A             0     0   | | dnu     |  =  - | h      |
 *     | B             0     -E  | | dlambda |       | e      |
 *
 * The diagonal E >= 0 and the vector e depend on how the stage treats complementarity. A row that has no say and whose
 * multiplier is zero has an infinite E, and e = 0. Near a minimum the matrix has exactly as many positive pivots as
 * there are variables. Where it has fewer, the shift is raised until it does, which turns the step away from saddles.
 */

/* Factorise these entries with about the least shift, from `least` on, that gives the inertia of a minimum.
 * The caller has filled in the Hessian's regularisation, and the rest of `added`. Returns the shift, or NaN. */
static double correct_inertia(const lisco_ldl *ldl, KktSystem *kkt, int nw, const double *entries,
                              const ShiftSchedule *schedule, double least, double last) {
    double shift = least;
    kkt->ldl = ldl;
    kkt->update_count = 0;
    kkt->is_reusable = false;
    while (shift < schedule->limit) {
        for (int k = 0; k < nw; k++) kkt->added[k] = kkt->regularisation[k] + shift;
        if (factorise(ldl, entries, kkt->added, kkt->factor, kkt->scratch) == nw) return shift;
        if (shift > least) shift *= last != 0 ? schedule->growth : schedule->first_growth;
        else
            shift = larger(schedule->growth * shift,
                           last != 0 ? larger(schedule->decrease * last, schedule->least) : schedule->first);
    }
    return NAN;
}

/* Factorise at the lane's point, in the solver's units and with that regularisation of the rows.
 * Returns the shift, or NaN. */
static double factorise_newton(Work *work, const Lane *lane, double least_shift, double last_shift, double on_duals) {
    KktSystem *kkt = &work->kkt;
    const uint8_t *idle = work->model->idle;
    run_function(work, MATRIX, lane, kkt->entries);
    for (int i = 0; i < work->problem->varying_count; i++) kkt->scaled[i] = kkt->entries[i] * kkt->entry_scale[i];
    for (int k = 0; k < work->nw; k++) kkt->regularisation[k] = REGULARISATION;
    for (int k = work->nw; k < work->first_lam; k++) kkt->added[k] = -on_duals;
    for (int i = 0; i < work->ng; i++) kkt->added[work->first_lam + i] = -kkt->dual_diagonal[i] - on_duals;
    int awake = 0;
    for (int i = 0; i < work->ng; i++) awake += idle[i] & (kkt->dual_diagonal[i] != HUGE_VAL);
    const lisco_ldl *ldl = awake ? &work->problem->ldl : &work->model->reduced;
    return correct_inertia(ldl, kkt, work->nw, kkt->scaled, &NEWTON_SHIFTS, least_shift, last_shift);
}

static void solve_in_place(const KktSystem *kkt, double *b) { substitute(kkt->ldl, kkt->factor, b, kkt->scratch); }

/* Leave the right-hand side in the step. */
static void write_right_side(const Work *work, const Lane *lane) {
    const KktSystem *kkt = &work->kkt;
    for (int k = 0; k < work->first_lam; k++) kkt->step[k] = -lane->r[k];
    for (int i = 0; i < work->ng; i++) kkt->step[work->first_lam + i] = -kkt->dual_residual[i];
}

/* Go to the anchor plus t times the step, and evaluate there. */
static void move_along_step(const Work *work, Lane *lane, double t) {
    const double *anchor = lane->anchor, *step = work->kkt.step, *unit = work->model->z_unit;
    double *restrict z = lane->z;
    for (int k = 0; k < work->nz; k++) {
        const double change = t * step[k] * unit[k], moved = anchor[k] + (t != 0 ? change : 0);
        z[k] = fabs(moved) < CANCELLED * fabs(anchor[k]) ? 0 : moved;
    }
    lane->length = t;
    evaluate(work, lane, work->plan->tolerance);
}
