/* The derivatives of a certified answer in the parameters, by the implicit function theorem.
 *
 * A forward solve gives every variable's for one parameter, and an adjoint one gives one sum of variables' for every
 * parameter. Which parameters have none is found first, and in the same way for both.
 */

static double *rows_of_chain(const Work *work) { return work->local.chain + work->problem->by_p.first_row; }

static void evaluate_slopes(const Work *work, const Lane *lane, double step, double *slopes) {
    const lisco_tape *tape = &work->problem->by_p.tape;
    double *values = work->local.values, *p = values + work->nz;
    copy(values, lane->z, tape->inputs);
    for (int i = 0; step != 0 && i < work->problem->np; i++)
        p[i] += step * work->local.probe[i] * larger(fabs(p[i]), 1);
    run_prelude(tape, values, work->local.registers);
    run_tape(tape, 0, values, work->local.registers, slopes);
}

/* The chain's rows from its parameters. A zero is passed over, as the slope beside it may be infinite. */
static void chain_forward(const Work *work) {
    const lisco_jacobian *by_p = &work->problem->by_p;
    double *chain = work->local.chain;
    for (int i = 0; i < by_p->entry_count; i++)
        if (chain[by_p->column[i]] != 0) chain[by_p->row[i]] += work->local.slopes[i] * chain[by_p->column[i]];
}

/* Its parameters from its rows. */
static void chain_backward(const Work *work, const double *slopes) {
    const lisco_jacobian *by_p = &work->problem->by_p;
    double *chain = work->local.chain;
    clear(chain, by_p->first_row);
    for (int i = by_p->entry_count - 1; i >= 0; i--)
        if (chain[by_p->row[i]] != 0) chain[by_p->column[i]] += slopes[i] * chain[by_p->row[i]];
}

/* Leave the slopes of the sum of these multiples of the scaled conditions in the chain's parameters. */
static void pull_back(const Work *work, const double *multiples, double sign) {
    double *restrict rows = rows_of_chain(work);
    for (int k = 0; k < work->nz; k++) rows[k] = sign * multiples[k] * work->local.factor[k];
    rows[work->nz] = 0;
    chain_backward(work, work->local.slopes);
}

/* How much each parameter moves the binding conditions, where nothing cancels. */
static void measure_slopes(const Work *work) {
    const Local *local = &work->local;
    double *rows = rows_of_chain(work);
    for (int i = 0; i < work->problem->by_p.entry_count; i++) local->other_slopes[i] = fabs(local->slopes[i]);
    copy(rows, local->factor, work->nz);
    keep_binding(work, rows);
    rows[work->nz] = 0;
    chain_backward(work, local->other_slopes);
    copy(local->slope_sizes, local->chain, work->problem->np);
}

/* Give this doubt to each parameter that has none, and whose entry in the chain is more than rounding in a sum of that
 * size. Returns whether any entry was. */
static bool doubt_where_moved(const Work *work, double size, int doubt) {
    const Local *local = &work->local;
    bool is_any = false;
    for (int i = 0; i < work->problem->np; i++) {
        if (fabs(local->chain[i]) <= LEAST_DRIFT * size * local->slope_sizes[i]) continue;
        if (!local->doubts[i]) local->doubts[i] = (uint8_t)doubt;
        is_any = true;
    }
    return is_any;
}

/* Those in which the probe's sum of the conditions has another slope a very short step to either side. */
static void doubt_kinked_parameters(const Work *work, const Lane *lane) {
    const Local *local = &work->local;
    write_probe(work, 0, work->nz);
    keep_binding(work, local->right);
    for (int sign = -1; sign <= 1; sign += 2) {
        double *before = local->values + work->nz;
        evaluate_slopes(work, lane, sign * PARAMETER_KINK_STEP, local->other_slopes);
        pull_back(work, local->right, 1);
        copy(before, local->chain, work->problem->np);
        chain_backward(work, local->other_slopes);
        for (int i = 0; i < work->problem->np; i++)
            if (!(fabs(local->chain[i] - before[i]) <= KINK_STEP * (1 + local->slope_sizes[i])))
                local->doubts[i] = LISCO_DOUBT_KINK;
    }
}

/* Those that pull repeated constraints apart. What is left of a probe of the constraints is a combination of them that
 * has no gradient in the variables. */
static void doubt_dependent_rows(const Work *work) {
    write_probe(work, work->nw, work->nz);
    if (solve_locally(work)) return;
    pull_back(work, work->local.rest, 1);
    doubt_where_moved(work, largest(work->local.rest, work->nz), LISCO_DOUBT_DEPENDENT);
}

/* Those that move a limit which is active with a zero multiplier. Returns the place in z of the first such, or 0. */
static int doubt_weak_rows(const Work *work) {
    const Local *local = &work->local;
    int first = 0;
    for (int k = work->first_lam; k < work->nz; k++) {
        if (!local->is_weak[k]) continue;
        clear(local->x, work->nz);
        clear(local->right, work->nz);
        local->x[k] = 1;
        subtract_product(work, local->x, local->right);
        solve_locally(work);
        local->x[k] = 1;
        pull_back(work, local->x, 1);
        if (doubt_where_moved(work, largest(local->x, work->nz), LISCO_DOUBT_WEAK) && !first) first = k;
    }
    return first;
}

/* Factorise, and find the parameters in which there is no derivative. Returns what `doubt_weak_rows` does. */
static int find_doubts(Work *work, Lane *lane) {
    const Local *local = &work->local;
    const size_t count = (size_t)work->problem->np;
    const bool is_plain = factorise_plainly(work, lane), is_unique = is_plain || factorise_carefully(work, lane);
    evaluate_slopes(work, lane, 0, local->slopes);
    memset(local->doubts, is_unique ? LISCO_DOUBT_NONE : LISCO_DOUBT_NOT_UNIQUE, count);
    if (!is_unique || (is_plain && !work->problem->may_jump)) return 0;
    measure_slopes(work);
    if (work->problem->may_jump) doubt_kinked_parameters(work, lane);
    if (is_plain) return 0;
    if (work->problem->may_jump && is_on_a_kink(work, lane)) memset(local->doubts, LISCO_DOUBT_KINK, count);
    doubt_dependent_rows(work);
    return doubt_weak_rows(work);
}

/* Write a derivative, or NaN and the doubt. */
static void write_derivative(double *to, double value, int doubt, double *analysis) {
    if (!doubt && !isfinite(value)) doubt = LISCO_DOUBT_NOT_UNIQUE;
    *to = doubt ? (double)NAN : value;
    if (doubt > analysis[LISCO_ANALYSIS_DOUBT]) analysis[LISCO_ANALYSIS_DOUBT] = doubt;
}

/* That of the Lagrangian, which a limit with a zero multiplier leaves smooth. */
static void differentiate_objective(const Work *work, const Lane *lane, double *analysis) {
    double *rows = rows_of_chain(work);
    clear(rows, work->nw);
    copy(rows + work->nw, lane->z + work->nw, work->nz - work->nw);
    rows[work->nz] = 1;
    chain_backward(work, work->local.slopes);
    for (int i = 0; i < work->problem->np; i++) {
        const int doubt = work->local.doubts[i] == LISCO_DOUBT_WEAK ? 0 : work->local.doubts[i];
        write_derivative(analysis + LISCO_ANALYSIS_HEAD + i, work->problem->sense * work->local.chain[i], doubt,
                         analysis);
    }
}

/* For the sum of the variables that `right` holds in the user's units. */
static void differentiate_adjoint(const Work *work, double *derivatives, double *analysis) {
    const Local *local = &work->local;
    for (int k = 0; k < work->nw; k++) local->right[k] *= local->unit[k];
    const int failure = solve_locally(work) ? 0 : LISCO_DOUBT_DEPENDENT;
    pull_back(work, local->x, -1);
    for (int i = 0; i < work->problem->np; i++)
        write_derivative(derivatives + i, local->chain[i], local->doubts[i] ? local->doubts[i] : failure, analysis);
}

static void differentiate_forward(const Work *work, int parameter, double *derivatives, double *analysis) {
    const Local *local = &work->local;
    const lisco_plan *plan = work->plan;
    const double *rows = rows_of_chain(work);
    clear(local->chain, work->problem->by_p.first_row + work->nz + 1);
    local->chain[parameter] = 1;
    chain_forward(work);
    for (int k = 0; k < work->nz; k++) local->right[k] = -rows[k] * local->factor[k];
    int doubt = local->doubts[parameter];
    if (!doubt && !solve_locally(work)) doubt = LISCO_DOUBT_DEPENDENT;
    for (ptrdiff_t j = 0; j < plan->output_count; j++) {
        const int k = plan->outputs[j];
        write_derivative(derivatives + j * work->problem->np + parameter, local->x[k] * local->unit[k], doubt,
                         analysis);
    }
}

static ptrdiff_t analysis_width(const Work *work) {
    const lisco_plan *plan = work->plan;
    const ptrdiff_t np = work->problem->np;
    if (plan->analysis == LISCO_ANALYSE_OUTPUTS) return LISCO_ANALYSIS_HEAD + np + np * plan->output_count;
    if (plan->analysis == LISCO_ANALYSE_SUM) return LISCO_ANALYSIS_HEAD + 2 * np + work->nw;
    return plan->analysis == LISCO_ANALYSE_CURVATURE ? LISCO_ANALYSIS_HEAD : 0;
}

/* Fill the end of a lane's row, after its answer is written. That leaves the lane at another point. */
static void analyse(Work *work, Lane *lane) {
    const lisco_plan *plan = work->plan;
    const ptrdiff_t np = work->problem->np;
    double *analysis = lane->row + work->trace_end, *derivatives = analysis + LISCO_ANALYSIS_HEAD + np;
    clear(analysis, LISCO_ANALYSIS_HEAD);
    if (lane->row[LISCO_COLUMN_CERTIFIED] != 1) {
        const ptrdiff_t weights = plan->analysis == LISCO_ANALYSE_SUM ? work->nw : 0;
        for (ptrdiff_t k = LISCO_ANALYSIS_HEAD; k < analysis_width(work) - weights; k++) analysis[k] = NAN;
        analysis[LISCO_ANALYSIS_DOUBT] = LISCO_DOUBT_NOT_CERTIFIED;
        return;
    }
    if (plan->analysis == LISCO_ANALYSE_CURVATURE) {
        analysis[LISCO_ANALYSIS_IS_MINIMUM] = is_clear_minimum(work, lane);
        return;
    }
    analysis[LISCO_ANALYSIS_WEAK_ROW] = find_doubts(work, lane);
    differentiate_objective(work, lane, analysis);
    if (plan->analysis == LISCO_ANALYSE_SUM) {
        clear(work->local.right, work->nz);
        copy(work->local.right, derivatives + np, work->nw);
        differentiate_adjoint(work, derivatives, analysis);
    } else if (plan->output_count > np) {
        for (int i = 0; i < np; i++) differentiate_forward(work, i, derivatives, analysis);
    } else {
        for (ptrdiff_t j = 0; j < plan->output_count; j++) {
            clear(work->local.right, work->nz);
            work->local.right[plan->outputs[j]] = 1;
            differentiate_adjoint(work, derivatives + j * np, analysis);
        }
    }
}
