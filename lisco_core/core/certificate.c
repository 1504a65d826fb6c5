/* The certificate, and the review of each iterate.
 *
 * The tape multiplies sums out and adds their terms in its own order, so it rounds otherwise than the written
 * expressions. It may certify a point only with a margin that covers this. Otherwise the lane goes on with the literal
 * evaluation, which then has the last word.
 */

static double largest_term(const Work *work, const Lane *lane, const double *magnifications) {
    Bits top = 0;
    for (int k = 0; k < work->problem->magnified_count; k++) {
        const double term = lane->z[k] * magnifications[k];
        top = raised(top, magnifications[k] != 0 ? term : 0);
    }
    return from_bits(top);
}

/* Whether the tape's rounding has changed the KKT error by at most `room`, judged by the largest term in the
 * conditions. The tape's sums show their terms. Those inside its programs are about the KKT matrix's entries times z.
 * A term of an inequality counts `weight` times. */
static bool is_rounding_within(const Work *work, const Lane *lane, double room, double weight) {
    const lisco_problem *problem = work->problem;
    const double *z = lane->z;
    double in_sums = largest_term(work, lane, problem->magnifications);
    if (weight > 1)
        in_sums = worse(in_sums, weight * largest_term(work, lane, problem->magnifications + problem->magnified_count));
    const double for_programs = (room / ROUNDING_MARGIN - in_sums) / TERMS_PER_ENTRY;
    if (!(for_programs >= 0)) return false;
    if (!steps_taken(lane)) run_function(work, MATRIX, lane, work->kkt.entries);
    const double *entries = lane->learned && !lane->newton ? work->model->nominal_entries : work->kkt.entries;
    const double at_usual_size = largest_product(entries, work->entry_reach, problem->varying_count);
    if (weight * at_usual_size * largest_product(z, work->per_usual_size, work->nz) <= for_programs) return true;
    Bits in_programs = 0;
    for (int i = 0; i < problem->varying_count; i++) {
        const int row = problem->entry_row[i];
        const double variable = fabs(z[problem->entry_column[i]]) * (row < work->first_lam ? 1 : weight);
        in_programs = raised(in_programs, entries[i] * larger(fabs(z[row]), variable));
        STAY_SCALAR();
    }
    return from_bits(in_programs) <= for_programs;
}

/* The most that the KKT error multiplies a condition by. A bound's distance is exact, and does not count. */
static double complementarity_weight(const Work *work, const Lane *lane) {
    Bits top = bits_of(1);
    for (int k = work->first_lam; k < work->nz; k++) top = raised(top, lane->z[k] * work->problem->is_constraint[k]);
    return from_bits(top);
}

/* How far grad L moves with the last bit of the constraints' varying slopes, which no sum can make exact. */
static double slope_rounding(const Work *work, const Lane *lane) {
    const lisco_problem *problem = work->problem;
    run_function(work, MATRIX, lane, work->kkt.entries);
    clear(work->pulls, work->nw);
    for (int i = 0; i < problem->varying_count; i++) {
        const int row = problem->entry_row[i];
        if (row >= work->nw && lane->z[row] != 0)
            work->pulls[problem->entry_column[i]] += fabs(work->kkt.entries[i] * lane->z[row]);
    }
    return UNIT_ROUNDOFF * largest(work->pulls, work->nw);
}

/* Write the certificate of a lane whose conditions are up to date into its row.
 *
 * It is of the numbers that go out. An answer has one signed multiplier for both sides of a limit, and a certified one
 * lies within its bounds, so the conditions are evaluated again if either changes z. */
static bool certify(const Work *work, Lane *lane, double tolerance) {
    const bool has_moved =
        lane->error <= tolerance && !lane->is_untouched && move_onto_bounds(work->problem, lane->z, tolerance);
    if (lane->is_unnetted) {
        net_multipliers(work, lane);
        copy(lane->z + work->first_lam, work->netted, work->ng);
    }
    if (lane->is_unnetted || has_moved) evaluate(work, lane, HUGE_VAL);
    if (!lane->is_literal && lane->error < HUGE_VAL) {
        const double room =
            lane->error <= tolerance ? tolerance - lane->error : ERROR_ACCURACY * (lane->error - tolerance);
        lane->is_literal = !is_rounding_within(work, lane, room, complementarity_weight(work, lane));
        if (lane->is_literal) evaluate(work, lane, HUGE_VAL);
    }
    double stationarity = lane->stationarity, error = lane->error;
    if (error <= tolerance && lane->is_literal) {
        const double bound = stationarity + slope_rounding(work, lane);
        if (!(bound <= tolerance)) error = stationarity = bound;
    }
    const bool is_finite = isfinite(take_objective(work, lane)) && isfinite(largest(lane->z, work->nz));
    const bool is_certified = is_finite && error <= tolerance;
    lane->row[LISCO_COLUMN_CERTIFIED] = is_certified;
    lane->row[LISCO_COLUMN_KKT_ERROR] = is_finite ? error : (double)NAN;
    lane->row[LISCO_COLUMN_STATIONARITY] = stationarity;
    lane->row[LISCO_COLUMN_PRIMAL_FEASIBILITY] = lane->primal;
    lane->row[LISCO_COLUMN_DUAL_FEASIBILITY] = lane->dual;
    lane->row[LISCO_COLUMN_COMPLEMENTARITY] = lane->complementarity;
    return is_certified;
}

/* Whether the iterate is clearly worse than the caller's start. If so, the route ends.
 * The start is charged for its violation at the present multipliers, which no convex problem's solution exceeds. */
static bool is_uphill(const Work *work, Lane *lane, double objective) {
    if (lane->first_objective < objective) {
        const double charge = sum_of_sizes(lane->z + work->nw, work->nz - work->nw) * lane->first_violation;
        const double allowed = CLEARLY_WORSE * (1 + fabs(lane->first_objective)) + work->nz * lane->complementarity;
        if (objective - lane->first_objective - charge > allowed) {
            lane->is_uphill = true;
            lane->limit = 0;
        }
    }
    return lane->is_uphill;
}

/* Trace the iterate, and keep it if it is the best. */
static void record_iterate(const Work *work, Lane *lane) {
    if ((lane->error < lane->best_error && !lane->is_uphill) || !steps_taken(lane)) {
        lane->best_error = isnan(lane->error) ? HUGE_VAL : lane->error;
        lane->best_learned = lane->learned;
        lane->best_newton = lane->newton;
        copy(lane->best, lane->z, work->nz);
    }
    trace_step(work, lane);
    stops(work, lane, lane->is_uphill, LISCO_REASON_WORSE_THAN_START);
}

/* Judge a new iterate: certify it if it can be, and record it. */
static bool review_iterate(const Work *work, Lane *lane, double tolerance) {
    const bool is_slow = steps_taken(lane) && lane->error > tolerance && lane->error > lane->best_error / 2;
    if (is_slow && !lane->is_literal && lane->error < HUGE_VAL && !is_rounding_within(work, lane, lane->error, 1)) {
        lane->is_literal = true; /* what is left may be the tape's rounding */
        evaluate(work, lane, tolerance);
    }
    if (lane->error <= tolerance) {
        const bool is_certified = certify(work, lane, tolerance);
        const double objective = work->problem->sense * lane->row[LISCO_COLUMN_OBJECTIVE];
        lane->is_certified = !is_uphill(work, lane, objective) && is_certified;
        lane->error = lane->row[LISCO_COLUMN_KKT_ERROR];
        lane->norm = lane->is_certified ? 0 : form_residual(work, lane);
    }
    record_iterate(work, lane);
    return lane->is_certified;
}
