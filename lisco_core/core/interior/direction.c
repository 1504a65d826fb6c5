/* The interior method's linear algebra: the system (13) with E = s / lambda, and steps that are refined.
 *
 * The factorisation does not pivot, so it is of a matrix whose diagonal is kept from zero. That also lets dependent
 * constraints through. Refinement against the true matrix takes the difference out again.
 */

static const double NOTHING = 1e-30; /* in place of a bound's regularisation, which it does not need */

/* Take the KKT matrix at the lane's point. */
static void linearise_barrier(const Work *work, const Lane *lane) {
    const lisco_problem *problem = work->problem;
    const Barrier *b = &work->barrier;
    double *restrict entries = b->entries;
    run_function(work, MATRIX, lane, work->kkt.entries);
    for (int i = 0; i < problem->entry_count; i++)
        entries[i] = work->kkt.entries[i] * b->factor[problem->entry_row[i]] * b->unit[problem->entry_column[i]];
}

/* Factorise with -E as `diagonal` has it (algorithm IC). Returns whether any shift gives the inertia of a minimum. */
static bool factorise_barrier(Work *work, double least_shift) {
    Barrier *b = &work->barrier;
    KktSystem *kkt = &work->kkt;
    const int nw = work->nw;
    /* The regularisation errs by its product with the step, so it shrinks where the unknowns are large. */
    const double relief = smaller(larger(1, largest(b->point + nw, work->nz - nw) / MULTIPLIER_SCALE), MAX_DUAL_RELIEF);
    const double of_rows = REGULARISATION / relief;
    for (int k = 0; k < nw; k++) kkt->regularisation[k] = REGULARISATION / larger(1, fabs(b->point[k]));
    for (int k = nw; k < work->nz; k++) {
        const double least = is_bound(work, k) ? NOTHING : of_rows;
        b->diagonal[k] = smaller(b->diagonal[k], -TRUE_REGULARISATION * least);
        kkt->added[k] = smaller(b->diagonal[k], -least);
    }
    const double shift =
        correct_inertia(&work->problem->ldl, kkt, nw, b->entries, &INTERIOR_SHIFTS, least_shift, b->last_shift);
    if (isnan(shift)) return false;
    for (int k = 0; k < nw; k++) b->diagonal[k] = shift + TRUE_REGULARISATION * kkt->regularisation[k];
    b->shift = shift;
    if (shift > least_shift) b->last_shift = shift;
    return true;
}

static void solve_roughly(const Work *work, const double *right, double *solution) {
    copy(solution, right, work->nz);
    solve_in_place(&work->kkt, solution);
}

static void multiply_by_matrix(const Work *work, const double *x, double *restrict product) {
    const lisco_problem *problem = work->problem;
    const Barrier *b = &work->barrier;
    for (int k = 0; k < work->nz; k++) product[k] = b->diagonal[k] * x[k];
    for (int i = 0; i < problem->entry_count; i++) {
        const int row = problem->entry_row[i], column = problem->entry_column[i];
        product[row] += b->entries[i] * x[column];
        if (row != column) product[column] += b->entries[i] * x[row];
    }
}

/* Positive numbers that follow no symmetry. */
static double uneven(int k) {
    const double x = 0.6180339887 * (k + 1) * (k + 1);
    return 0.5 + (x - floor(x));
}

/* Solve for `step`, which uses up `right`.
 * The corrections are conjugate residuals, which unlike plain refinement never make the residual larger. */
static void solve_refined(const Work *work) {
    const Barrier *b = &work->barrier;
    const ptrdiff_t n = work->nz;
    double *rest = b->right;
    if (b->shift > b->damping) {
        /* Steps keep to a problem's symmetry, even where it curves down to both sides, unless they are disturbed. */
        const double force = SYMMETRY_BREAKING * smaller(largest(rest, work->nw), b->shift);
        for (int k = 0; k < work->nw; k++) rest[k] += force * uneven(k);
    }
    const double enough = REFINEMENT_TOLERANCE * REFINEMENT_TOLERANCE * dot(rest, rest, work->nz);
    solve_roughly(work, rest, b->step);
    multiply_by_matrix(work, b->step, b->basis);
    add_multiple(rest, b->basis, -1, work->nz);
    for (double *change = b->basis; change < b->basis + 2 * n * MAX_REFINEMENTS; change += 2 * n) {
        const double before = dot(rest, rest, work->nz);
        double *effect = change + n;
        if (!(before > enough)) return;
        solve_roughly(work, rest, change);
        multiply_by_matrix(work, change, effect);
        for (const double *earlier = b->basis; earlier < change; earlier += 2 * n) {
            const double overlap = dot(effect, earlier + n, work->nz) / dot(earlier + n, earlier + n, work->nz);
            add_multiple(effect, earlier + n, -overlap, work->nz);
            add_multiple(change, earlier, -overlap, work->nz);
        }
        const double along = dot(rest, effect, work->nz), length = along / dot(effect, effect, work->nz);
        if (!(along * length > REFINEMENT_PROGRESS * before)) return;
        add_multiple(b->step, change, length, work->nz);
        add_multiple(rest, effect, -length, work->nz);
    }
}

/* A fixed variable starts at its value, and rounding is not to move it. */
static void hold_fixed(const Work *work) {
    for (int k = work->nw; k < work->first_lam; k++)
        if (is_bound(work, k)) work->barrier.step[work->problem->bounded[k]] = 0;
}

/* The whole step, slacks included, for what `right` holds. */
static void complete_step(const Work *work) {
    const Barrier *b = &work->barrier;
    const double mu = b->mu;
    solve_refined(work);
    for (int k = work->first_lam; k < work->nz; k++)
        b->slack_step[k] = (mu - b->slack[k] * (b->point[k] + b->step[k])) / b->point[k];
    hold_fixed(work);
}

/* The Newton step towards the central path that removes the violation c. */
static void find_barrier_step(const Work *work, const double *c) {
    const Barrier *b = &work->barrier;
    const double mu = b->mu;
    for (int k = 0; k < work->nw; k++) b->right[k] = -b->residual[k];
    for (int k = work->nw; k < work->nz; k++) b->right[k] = -c[k];
    for (int k = work->first_lam; k < work->nz; k++) b->right[k] += b->slack[k] - mu / b->point[k];
    complete_step(work);
}

/* The slope along the step of the constraints, weighted by these multipliers. */
static double constraint_slope(const Work *work, const double *multipliers) {
    const lisco_problem *problem = work->problem;
    const Barrier *b = &work->barrier;
    double total = 0;
    for (int i = 0; i < problem->entry_count; i++)
        if (problem->entry_row[i] >= work->nw)
            total += multipliers[problem->entry_row[i]] * b->entries[i] * b->step[problem->entry_column[i]];
    return total;
}

/* Replace nu by the smallest that minimises |grad L| (36). The matrix must be taken anew afterwards. */
static void estimate_multipliers(Work *work) {
    const lisco_problem *problem = work->problem;
    const Barrier *b = &work->barrier;
    const int nw = work->nw, first = work->first_lam;
    for (int k = 0; k < work->nz; k++) {
        b->right[k] = k < nw ? -b->residual[k] : 0;
        b->diagonal[k] = k < first ? -REGULARISATION : -DIVERGENCE;
    }
    for (int i = 0; i < problem->entry_count; i++) {
        const int row = problem->entry_row[i];
        if (row < nw) b->entries[i] = 0;
        else if (row < first) b->right[problem->entry_column[i]] += b->entries[i] * b->point[row];
    }
    if (factorise_barrier(work, 1)) {
        solve_roughly(work, b->right, b->step);
        copy(b->point + nw, b->step + nw, first - nw);
    }
}

/* Whether the shift of the factorisation that stands hides negative curvature along the constraints.
 * Inverse iteration finds the least eigenvalue there. It leaves the direction in `right`, at most 1 long. */
static bool curves_down(const Work *work, double shift) {
    const int nw = work->nw;
    double *direction = work->barrier.right, *image = work->barrier.step, least = HUGE_VAL;
    for (int k = 0; k < work->nz; k++) direction[k] = k < nw ? uneven(k) : 0;
    for (int i = 0; i < INVERSE_ITERATIONS; i++) {
        solve_roughly(work, direction, image);
        least = dot(direction, image, nw) / dot(image, image, nw) - shift;
        const double length = largest(image, nw);
        for (int k = 0; k < nw; k++) direction[k] = image[k] / length;
    }
    return least < -larger(MIN_CURVATURE, MIN_CURVATURE_SHARE * shift);
}

/* Make the step a direction of negative curvature, if there is one. */
static bool find_negative_curvature(const Work *work) {
    const lisco_problem *problem = work->problem;
    const Barrier *b = &work->barrier;
    if (!(b->shift > b->damping && curves_down(work, b->shift))) return false;
    const double sign = dot(b->residual, b->right, work->nw) > 0 ? -1 : 1;
    for (int k = 0; k < work->nz; k++) b->step[k] = sign * b->right[k];
    hold_fixed(work);
    clear(b->slack_step, work->nz);
    for (int i = 0; i < problem->entry_count; i++)
        if (problem->entry_row[i] >= work->first_lam)
            b->slack_step[problem->entry_row[i]] -= b->entries[i] * b->step[problem->entry_column[i]];
    return true;
}
