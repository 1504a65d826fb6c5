/* Runs a route: a chain of starts and methods, until one of them certifies. */

static bool is_start(const lisco_stage *stage) { return stage->kind <= LISCO_KIND_MOVED; }

static double range_flag(const Work *work, const double *p) {
    int64_t finite = 0, outside = 0;
    for (int i = 0; i < work->problem->np; i++) {
        finite += fabs(p[i]) < HUGE_VAL;
        outside += (p[i] < work->model->p_lower[i]) | (p[i] > work->model->p_upper[i]);
    }
    return finite < work->problem->np ? (double)NAN : outside > 0;
}

static void begin_lane(const Work *work, Lane *lane, double *row) {
    const lisco_stage *start = work->plan->stages;
    lane->row = row;
    lane->learned = lane->newton = 0;
    lane->is_certified = lane->is_uphill = lane->is_literal = lane->tries_old_factor = false;
    lane->is_untouched = start->given == LISCO_GIVEN_UNTOUCHED;
    lane->first_objective = HUGE_VAL;
    lane->kind = start->kind;
    lane->rejection = LISCO_REASON_NONE;
    lane->length = NAN;
    row[LISCO_COLUMN_OUTSIDE] = range_flag(work, row + LISCO_HEAD);
    copy(lane->z + work->nz, row + LISCO_HEAD, work->problem->np);
    run_prelude(&work->problem->tape, lane->z, work->registers);
}

/* Set z of each lane as a starting stage says, and evaluate there. */
static void run_start(const Work *work, const lisco_stage *stage, Lane *const *lanes, int count, double enough) {
    if (stage->kind == LISCO_KIND_PREDICTOR) predict(work, lanes, count);
    for (int k = 0; k < count; k++) {
        if (stage->kind == LISCO_KIND_NEAREST) recall(work, lanes[k], stage->skip);
        if (stage->kind == LISCO_KIND_GIVEN) copy(lanes[k]->z, given_point(work, lanes[k]), work->nz);
    }
    evaluate_lanes(work, lanes, count, enough);
}

static void review_start(const Work *work, Lane *lane) {
    if (review_iterate(work, lane, work->plan->tolerance) || work->plan->stages->given != LISCO_GIVEN_INITIAL) return;
    lane->first_objective = take_objective(work, lane);
    lane->first_violation = lane->primal;
}

/* One of the stages that take Newton steps. Returns an ending. */
static int run_newton(Work *work, Lane *lane, const lisco_stage *stage) {
    if (stops(work, lane, !(lane->norm < HUGE_VAL), LISCO_REASON_NOT_FINITE)) return LISCO_ENDING_STALLED;
    allow_steps(work, lane, stage->steps);
    if (stage->kind == LISCO_KIND_WARM) return run_mehrotra(work, lane, stage->mu);
    if (stage->kind == LISCO_KIND_INTERIOR) return run_interior(work, lane, stage->mode);
    const double shift = run_semismooth(work, lane, stage->damping);
    if (lane->is_certified && shift > 0 && !work->model->lacks_interior) leave_saddle(work, lane, shift);
    return LISCO_ENDING_NEAR;
}

/* Take a lane through the stages that work on one instance at a time. Returns the last one's ending. */
static int follow_route(Work *work, Lane *lane, int first_stage) {
    int ending = LISCO_ENDING_NEAR;
    for (int k = first_stage; k < work->plan->stage_count; k++) {
        if (lane->is_certified || lane->is_uphill || ending == LISCO_ENDING_INFEASIBLE) break;
        const lisco_stage *stage = work->plan->stages + k;
        const int steps_before = lane->newton;
        if (is_start(stage)) {
            /* A later start is not reviewed, so whatever is certified from here on is a Newton step's. */
            run_start(work, stage, &lane, 1, NEVER);
            ending = LISCO_ENDING_NEAR;
        } else if (ending == LISCO_ENDING_NEAR) {
            ending = run_newton(work, lane, stage);
        }
        const bool has_stepped = lane->newton > steps_before, was_certified = lane->is_certified;
        if (has_stepped && stage->kind != LISCO_KIND_INTERIOR && !lane->is_uphill) shrink_multipliers(work, lane);
        if (has_stepped || is_start(stage)) lane->stages |= (uint64_t)1 << k;
        if (was_certified) break;
    }
    return ending;
}

/* Certify the best point that there is. After a dead end, the last point is the evidence. */
static void settle_for_best(const Work *work, Lane *lane, int ending) {
    if (ending == LISCO_ENDING_INFEASIBLE) lane->best_newton = lane->newton;
    else copy(lane->z, lane->best, work->nz);
    evaluate(work, lane, NEVER);
    certify(work, lane, work->plan->tolerance);
}

static void write_answer(const Work *work, const Lane *lane, int ending) {
    const lisco_problem *problem = work->problem;
    double *row = lane->row, *z = row + LISCO_HEAD + problem->np, *dual = z + work->nz;
    row[LISCO_COLUMN_LEARNED] = lane->learned;
    row[LISCO_COLUMN_NEWTON] = lane->newton;
    row[LISCO_COLUMN_FOUND_BY] = lane->best_newton ? 2 : lane->best_learned ? 1 : 0;
    row[LISCO_COLUMN_ENDING] = ending;
    row[LISCO_COLUMN_STAGES] = (double)lane->stages;
    copy(z, lane->z, work->nz);
    clear(dual, problem->dual_count);
    for (int i = 0; i < work->nz - work->nw; i++)
        dual[problem->dual_entry[i]] += problem->dual_sign[i] * z[work->nw + i];
}

/* Solve as many rows as there are lanes: together through the networks, and one by one through Newton's method. */
static void solve_together(Work *work, double *rows, int count) {
    const lisco_plan *plan = work->plan;
    const int moves = plan->stage_count > 1 && plan->stages[1].kind == LISCO_KIND_MOVED;
    const int learns = plan->stage_count > 1 + moves && plan->stages[1 + moves].kind == LISCO_KIND_LEARNED;
    const double began = now(work);
    for (int k = 0; k < count; k++) {
        work->live[k] = work->lanes + k;
        begin_lane(work, work->lanes + k, rows + k * work->row_width);
    }
    run_start(work, plan->stages, work->live, count, plan->tolerance);
    for (Lane *lane = work->lanes; lane < work->lanes + count; lane++) {
        review_start(work, lane);
        lane->stages = moves && !lane->is_certified && move_start(work, lane, plan->stages[1].move) ? 3 : 1;
    }
    if (learns) run_learned(work, plan->stages + 1 + moves, count, began + count * plan->seconds);

    double finished = count > 1 ? now(work) : began;
    const double shared = (finished - began) / count;
    for (Lane *lane = work->lanes; lane < work->lanes + count; lane++) {
        const double own_start = finished - shared;
        if (!lane->is_certified && lane->learned && lane->idle) return_to_anchor(work, lane);
        lane->deadline = own_start + plan->seconds;
        if (lane->learned) lane->stages |= 2U << moves;
        const int ending = follow_route(work, lane, 1 + moves + learns);
        if (!lane->is_certified) settle_for_best(work, lane, ending);
        if (plan->remembers) remember_call(work, lane);
        write_answer(work, lane, ending);
        finished = now(work);
        lane->row[LISCO_COLUMN_SECONDS] = finished - own_start;
    }
}

int lisco_solve(lisco_workspace *work, const lisco_plan *plan, double *rows, ptrdiff_t row_count, ptrdiff_t row_width) {
    bool is_usual = true;
    work->plan = plan;
    work->row_width = row_width;
    for (ptrdiff_t first = 0; first < row_count; first += work->lane_count) {
        const ptrdiff_t left = row_count - first;
        solve_together(work, rows + first * row_width, left < work->lane_count ? (int)left : work->lane_count);
    }
    for (const double *row = rows; row < rows + row_count * row_width; row += row_width)
        is_usual &= row[LISCO_COLUMN_CERTIFIED] == 1 && row[LISCO_COLUMN_OUTSIDE] >= 0;
    return is_usual;
}
