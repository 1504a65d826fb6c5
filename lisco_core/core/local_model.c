/* The KKT matrix of the variables and the binding constraints at a certified point, factorised for exact solves.
 *
 * The factor is regularised, so that repeated constraints pass, and refinement takes that out again. How well it does
 * shows on a probe: a random right-hand side, which has no solution if the matrix is singular. Usually the model's own
 * units serve. Where anything is in doubt, the point is refined and the matrix equilibrated.
 */

/* Rows that do not bind have no part in the system. */
static void keep_binding(const Work *work, double *x) {
    const double *diagonal = work->kkt.dual_diagonal;
    double *restrict rows = x + work->first_lam;
    for (int i = 0; i < work->ng; i++) rows[i] = diagonal[i] == 0 ? rows[i] : 0;
}

static void subtract_product(const Work *work, const double *x, double *restrict rest) {
    const int32_t *rows = work->problem->entry_row, *columns = work->problem->entry_column;
    const double *matrix = work->local.matrix;
    UNROLL
    for (int i = 0; i < work->problem->entry_count; i++) {
        const int row = rows[i], column = columns[i];
        const double entry = matrix[i], below = entry * x[column], above = entry * x[row];
        rest[row] -= below;
        if (row != column) rest[column] -= above;
        STAY_SCALAR();
    }
}

/* Leave the right-hand side less the matrix times x in `rest`, and return its size. */
static double take_rest(const Work *work) {
    const Local *local = &work->local;
    copy(local->rest, local->right, work->nz);
    subtract_product(work, local->x, local->rest);
    keep_binding(work, local->rest);
    return largest(local->rest, work->nz);
}

/* x from `right`. Returns whether there is a solution. */
static bool solve_locally(const Work *work) {
    const Local *local = &work->local;
    keep_binding(work, local->right);
    copy(local->x, local->right, work->nz);
    solve_in_place(&work->kkt, local->x);
    const double size = local->substitutions ? 0 : largest(local->right, work->nz);
    double before = HUGE_VAL;
    for (int k = 1; k != local->substitutions; k++) {
        const double left = take_rest(work);
        if (!local->substitutions) {
            if (left <= smaller(LOCAL_RESIDUAL * (size + largest(local->x, work->nw)), LOOSEST_TOLERANCE * size)) break;
            if (k == MAX_LOCAL_REFINEMENTS || !(left < LOCAL_PROGRESS * before)) return false;
            before = left;
        }
        solve_in_place(&work->kkt, local->rest);
        add_multiple(local->x, local->rest, 1, work->nz);
    }
    return true;
}

/* The probe's entries from `first` to `end`. */
static void write_probe(const Work *work, int first, int end) {
    clear(work->local.right, work->nz);
    copy(work->local.right + first, work->local.probe + first, end - first);
}

/* Tell the binding inequalities from the others. Returns the least size of a multiplier or a slack that decided it, or
 * 0 if the other of the two was not far smaller. */
static double choose_binding(const Work *work, const Lane *lane, const double *per_unit) {
    const int first = work->first_lam;
    const double *lams = lane->z + first, *g = lane->conditions + first, *factor = work->local.factor + first;
    double *restrict diagonal = work->kkt.dual_diagonal;
    Bits least = bits_of(HUGE_VAL);
    for (int i = 0; i < work->ng; i++) {
        const double lam = lams[i] * per_unit[first + i], slack = -g[i] * factor[i];
        const double large = fabs(larger(lam, slack)), small = fabs(smaller(lam, slack));
        const Bits size = small > CLEAR_SHARE * large ? 0 : bits_of(large);
        diagonal[i] = lam > slack && large >= WEAKLY_ACTIVE ? 0 : HUGE_VAL;
        least = size < least ? size : least;
    }
    return from_bits(least);
}

/* Whether the conditions, a very short step to either side, are not what the matrix predicts. */
static bool is_on_a_kink(const Work *work, Lane *lane) {
    const Local *local = &work->local;
    double surprise = 0;
    copy(lane->anchor, lane->z, work->nz);
    copy(local->right, lane->conditions, work->nz);
    for (int sign = -1; sign <= 1; sign += 2) {
        clear(local->x, work->nz);
        for (int k = 0; k < work->nw; k++) {
            lane->z[k] = lane->anchor[k] + sign * KINK_STEP * local->probe[k] * local->unit[k];
            local->x[k] = (lane->z[k] - lane->anchor[k]) / local->unit[k];
        }
        evaluate(work, lane, HUGE_VAL);
        for (int k = 0; k < work->nz; k++) local->rest[k] = (lane->conditions[k] - local->right[k]) * local->factor[k];
        subtract_product(work, local->x, local->rest);
        keep_binding(work, local->rest);
        surprise = worse(surprise, largest(local->rest, work->nz));
    }
    copy(lane->z, lane->anchor, work->nz);
    copy(lane->conditions, local->right, work->nz);
    return !(surprise <= KINK_SURPRISE * KINK_STEP);
}

/* In the model's units. Returns whether the active set is clear, and the matrix is that of an isolated minimum. */
static bool factorise_plainly(Work *work, Lane *lane) {
    Local *local = &work->local;
    local->matrix = work->kkt.scaled;
    local->unit = work->model->z_unit;
    local->factor = work->model->r_factor;
    if (!(choose_binding(work, lane, work->model->per_unit) > CLEARLY_ACTIVE)) return false;
    if (factorise_newton(work, lane, 0, 0, REGULARISATION) != 0) return false;
    write_probe(work, 0, work->nz);
    local->substitutions = 1;
    solve_locally(work);
    const double contraction = take_rest(work);
    if (!(contraction < SLOWEST_CONTRACTION)) return false;
    double error = contraction;
    for (; error > LOCAL_ACCURACY; local->substitutions++) error *= contraction;
    work->kkt.is_reusable = true;
    return !(work->problem->may_jump && is_on_a_kink(work, lane));
}

/* Take Newton's steps as far as they go, so that the active limits are clear-cut, unless they slide off a saddle. */
static void refine_point(Work *work, Lane *lane) {
    const lisco_plan *plan = work->plan, endless = {.max_iterations = INT32_MAX, .seconds = HUGE_VAL};
    double head[LISCO_HEAD], *answer = work->local.x;
    Lane own = *lane;
    copy(head, lane->row, LISCO_HEAD);
    copy(answer, lane->z, work->nz);
    work->plan = &endless;
    own.learned = own.newton = 0;
    own.is_certified = own.tries_old_factor = false;
    own.first_objective = own.deadline = HUGE_VAL;
    const ptrdiff_t trace_end = work->trace_end;
    work->trace_end = 0;
    evaluate(work, &own, NEVER);
    record_iterate(work, &own);
    allow_steps(work, &own, LOCAL_REFINING_STEPS);
    run_semismooth(work, &own, 0);
    work->plan = plan;
    work->trace_end = trace_end;
    copy(lane->row, head, LISCO_HEAD);

    for (int k = 0; k < work->nw; k++) work->local.rest[k] = own.best[k] - answer[k];
    const bool has_slid = largest(work->local.rest, work->nw) > MOST_REFINEMENT * (1 + largest(answer, work->nw));
    copy(lane->z, has_slid ? answer : own.best, work->nz);
    evaluate(work, lane, HUGE_VAL);
}

/* Scale the matrix by the local units, and leave the size of each row in `rest`. */
static void scale_matrix(const Work *work) {
    const Local *local = &work->local;
    clear(local->rest, work->nz);
    for (int i = 0; i < work->problem->entry_count; i++) {
        const int row = work->problem->entry_row[i], column = work->problem->entry_column[i];
        const double entry = work->kkt.entries[i] * local->own_unit[row] * local->own_unit[column];
        local->own_matrix[i] = entry;
        local->rest[row] = larger(local->rest[row], fabs(entry));
        local->rest[column] = larger(local->rest[column], fabs(entry));
    }
}

/* Ruiz's equilibration. The units are bounded, or a flat problem would not look so. Each constraint is then divided by
 * its slope, or the regularisation would outweigh a gentle one. */
static void equilibrate(Work *work, const Lane *lane) {
    Local *local = &work->local;
    double *unit = local->own_unit;
    local->matrix = local->own_matrix;
    local->unit = local->factor = unit;
    run_function(work, MATRIX, lane, work->kkt.entries);
    for (int k = 0; k < work->nz; k++) unit[k] = 1;
    for (int sweep = 0; sweep < EQUILIBRATION_SWEEPS; sweep++) {
        scale_matrix(work);
        for (int k = 0; k < work->nz; k++)
            if (local->rest[k] > 0) unit[k] = clamp(unit[k] / sqrt(local->rest[k]), MIN_LOCAL_UNIT, MAX_LOCAL_UNIT);
    }
    for (int k = 0; k < work->nz; k++) local->x[k] = 1 / unit[k];
    choose_binding(work, lane, local->x);
    for (int k = work->first_lam; k < work->nz; k++)
        local->is_weak[k] = larger(lane->z[k] / unit[k], -lane->conditions[k] * unit[k]) < WEAKLY_ACTIVE;
    scale_matrix(work);
    for (int k = work->nw; k < work->nz; k++) unit[k] /= local->rest[k] > 0 ? local->rest[k] : 1;
    scale_matrix(work);
}

/* Returns whether the variables are determined, whatever the curvature's sign and though constraints may repeat. */
static bool factorise_carefully(Work *work, Lane *lane) {
    KktSystem *kkt = &work->kkt;
    refine_point(work, lane);
    equilibrate(work, lane);
    kkt->ldl = &work->problem->ldl;
    kkt->is_reusable = false;
    work->local.substitutions = 0;
    for (size_t i = 0; i < sizeof LOCAL_REGULARISATIONS / sizeof *LOCAL_REGULARISATIONS; i++) {
        for (int k = 0; k < work->nz; k++)
            kkt->added[k] = k < work->nw ? LOCAL_REGULARISATIONS[i] : -LOCAL_REGULARISATIONS[i];
        add_multiple(kkt->added + work->first_lam, kkt->dual_diagonal, -1, work->ng);
        if (factorise(kkt->ldl, work->local.matrix, kkt->added, kkt->factor, kkt->scratch) < 0) continue;
        write_probe(work, 0, work->nw);
        if (solve_locally(work)) return true;
    }
    return false;
}

/* Whether the inertia shows a strict minimum beyond doubt.
 *
 * Curvature that fades as the point gets more exact, as that of x^4 or of exp(x), proves nothing. So the Hessian's
 * change over two more of Newton's steps is carried on as far again, and the inertia must be the same there. */
static bool is_clear_minimum(Work *work, Lane *lane) {
    const Local *local = &work->local;
    KktSystem *kkt = &work->kkt;
    if (!factorise_plainly(work, lane)) return false;
    for (int k = 0; k < work->nz; k++) local->right[k] = -lane->conditions[k] * local->factor[k];
    solve_locally(work);
    for (int k = 0; k < work->nz; k++) lane->z[k] += 2 * local->x[k] * local->unit[k];
    run_function(work, MATRIX, lane, kkt->entries);
    for (int i = 0; i < work->problem->varying_count; i++)
        kkt->scaled[i] = 2 * kkt->entries[i] * kkt->entry_scale[i] - kkt->scaled[i];
    kkt->is_reusable = false;
    return factorise(kkt->ldl, kkt->scaled, kkt->added, kkt->factor, kkt->scratch) == work->nw;
}
