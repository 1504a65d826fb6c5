/* The KKT conditions at a point, their error, and the residual that the stages drive to zero. */

static const double NEVER = -1; /* an error that is enough */

/* Fill `netted`: of a limit's two sides, only the larger multiplier keeps any. */
static void net_multipliers(const Work *work, const Lane *lane) {
    const int32_t *partner = work->problem->partner;
    const double *lams = lane->z + work->first_lam;
    double *restrict netted = work->netted;
    UNROLL
    for (int i = 0; i < work->ng; i++) netted[i] = lams[partner[i]];
    for (int i = 0; i < work->ng; i++) {
        const double lam = lams[i], net = lam - netted[i];
        netted[i] = partner[i] == i ? lam : net < 0 ? 0 : net;
    }
}

/* The infinity norms of grad L, of h and max(g, 0), of min(lambda, 0), and of lambda g.
 * The multipliers are netted as in an answer, unless the first two norms show that the error is not enough anyway. */
static void measure_errors(const Work *work, Lane *lane, double enough) {
    const double *lams = lane->z + work->first_lam, *g = lane->conditions + work->first_lam, *netted = lams;
    Bits primal = 0, dual = 0, slack = 0;
    int64_t changed = 0;
    const double of_equalities = largest(lane->conditions + work->nw, work->first_lam - work->nw);
    lane->stationarity = largest(lane->conditions, work->nw);
    if (enough == NEVER || !(worse(lane->stationarity, of_equalities) > enough)) {
        net_multipliers(work, lane);
        netted = work->netted;
    }
    for (int i = 0; i < work->ng; i++) {
        primal = raised(primal, g[i] < 0 ? 0 : g[i]);
        dual = raised(dual, netted[i] > 0 ? 0 : netted[i]);
        slack = raised(slack, netted[i] * g[i]);
        changed += netted[i] != lams[i];
    }
    lane->primal = worse(from_bits(primal), of_equalities);
    lane->dual = from_bits(dual);
    lane->complementarity = from_bits(slack);
    lane->error = worse(worse(lane->stationarity, lane->primal), worse(lane->dual, lane->complementarity));
    lane->is_unnetted = changed > 0;
}

INLINE double fb_penalty(double rho, double lam, double g) { return ((lam > 0) & (g < 0)) ? 1 - rho : 0; }

/* Fill r = (grad L, h, phi) from the conditions, and return its norm. The penalised Fischer-Burmeister function is
 *
 *     phi = rho (lambda - g - sqrt(lambda^2 + g^2 + epsilon^2)) + (1 - rho) max(lambda, 0) max(-g, 0).
 */
static double form_residual(const Work *work, const Lane *lane) {
    const lisco_model *model = work->model;
    const double rho = model->rho, smoothing = model->epsilon * model->epsilon;
    double *restrict r = lane->r;
    for (int k = 0; k < work->nz; k++) r[k] = lane->conditions[k] * model->r_factor[k];
    for (int k = work->first_lam; k < work->nz; k++) {
        const double lam = lane->z[k] * model->per_unit[k], g = r[k];
        const double root = sqrt(lam * lam + g * g + smoothing), gap = lam - g;
        /* Where the gap is positive its difference from the root cancels, so that is written as a quotient. */
        const double quotient = (-2 * lam * g - smoothing) / (gap + root);
        r[k] = rho * (gap > 0 ? quotient : gap - root) - fb_penalty(rho, lam, g) * lam * g;
    }
    return sqrt(dot(r, r, work->nz));
}

/* Fill the slopes of phi in g and in lambda, for a lane whose conditions are up to date. */
static void take_fb_slopes(const Work *work, const Lane *lane) {
    const lisco_model *model = work->model;
    const int first = work->first_lam;
    const double rho = model->rho, smoothing = model->epsilon * model->epsilon;
    const double *lams = lane->z + first, *per_unit = model->per_unit + first;
    const double *gs = lane->conditions + first, *factor = model->r_factor + first;
    double *restrict by_g = work->dphi_dg, *restrict by_lam = work->dphi_dlam;
    for (int i = 0; i < work->ng; i++) {
        const double lam = lams[i] * per_unit[i], g = gs[i] * factor[i];
        const double inverse = 1 / sqrt(lam * lam + g * g + smoothing), penalty = fb_penalty(rho, lam, g);
        by_lam[i] = rho * (1 - lam * inverse) - penalty * g;
        by_g[i] = rho * (-1 - g * inverse) - penalty * lam;
    }
}

/* Put each variable that is outside a bound by at most `reach` on it. Returns whether any was. */
static bool move_onto_bounds(const lisco_problem *problem, double *z, double reach) {
    enum { STRETCH = 32 }; /* of variables that are looked at together, as few are outside */
    bool has_moved = false;
    for (int first = 0; first < problem->nw; first += STRETCH) {
        const int end = fewer(first + STRETCH, problem->nw);
        int64_t outside = 0;
        for (int k = first; k < end; k++) outside += (z[k] < problem->lower[k]) | (z[k] > problem->upper[k]);
        for (int k = first; outside; k++) {
            const bool is_above = z[k] > problem->upper[k];
            if (!is_above && !(z[k] < problem->lower[k])) continue;
            outside--;
            const double limit = is_above ? problem->upper[k] : problem->lower[k];
            const int row = problem->bound_rows[2 * k + is_above];
            if (fabs(z[k] - limit) > reach) continue;
            z[k] = limit;
            if (row >= problem->first_lam && z[row] == 0) z[row] = BARELY_ACTIVE;
            has_moved = true;
        }
    }
    return has_moved;
}

/* The lanes take each panel in turn, while it is in the nearest cache. */
static void add_dense_block(const lisco_block *block, Lane *const *lanes, int count) {
    if (block->is_mirrored) {
        for (int k = 0; k < count; k++) add_both_ways(block, lanes[k]->z, lanes[k]->conditions);
        return;
    }
    for (int top = 0; top < block->rows; top += PANEL)
        for (int k = 0; k < count; k++)
            add_panel(block, top, lanes[k]->z + block->left, lanes[k]->conditions + block->top);
}

/* Bring the conditions, the KKT error and the residual of each lane up to date with its z.
 *
 * Where the error is at most `enough`, no step will follow, so the residual is left out and its norm counts as zero.
 * If that is a tolerance, the point is first moved onto the bounds that it could otherwise pass. */
static void evaluate_lanes(const Work *work, Lane *const *lanes, int count, double enough) {
    const lisco_problem *problem = work->problem;
    for (int k = 0; k < count; k++) {
        if (enough > 0 && enough < HUGE_VAL && !lanes[k]->is_untouched) move_onto_bounds(problem, lanes[k]->z, enough);
        run_function(work, CONDITIONS, lanes[k], lanes[k]->conditions);
    }
    for (int k = 0; k < problem->block_count; k++) add_dense_block(problem->blocks + k, lanes, count);
    for (int k = 0; k < count; k++) {
        Lane *lane = lanes[k];
        if (lane->is_literal) lane->objective = evaluate_literally(&work->sweep, work->nw, lane->z, lane->conditions);
        measure_errors(work, lane, enough);
        lane->norm = lane->error <= enough ? 0 : form_residual(work, lane);
    }
}

static void evaluate(const Work *work, Lane *lane, double enough) { evaluate_lanes(work, &lane, 1, enough); }

/* Write the objective of a lane whose conditions are up to date into its row. Returns it as it is minimised. */
static double take_objective(const Work *work, const Lane *lane) {
    double *objective = lane->row + LISCO_COLUMN_OBJECTIVE;
    if (lane->is_literal) *objective = work->problem->sense * lane->objective;
    else run_function(work, OBJECTIVE, lane, objective);
    return work->problem->sense * *objective;
}
