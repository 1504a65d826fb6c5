/* The learned stage: steps from the model, with the paper's two-way backtracking. */

static void take_learned_step(const Work *work, Lane *const *lanes, int count) {
    const lisco_model *model = work->model;
    const bool mixes = model->memory && (model->factor_count || lanes[0]->learned >= ANDERSON_DELAY);
    for (int k = 0; mixes && k < count; k++) note_start_of_step(work, lanes[k]);
    if (model->factor_count) take_factor_step(work, lanes, count);
    else take_dense_step(work, lanes, count);
    for (int k = 0; mixes && k < count; k++) mix_steps(work, lanes[k]);
}

static void set_anchor(const Work *work, Lane *lane) {
    lane->anchor_norm = lane->norm;
    lane->idle = 0;
    copy(lane->anchor, lane->z, work->nz);
}

static void return_to_anchor(const Work *work, Lane *lane) {
    copy(lane->z, lane->anchor, work->nz);
    evaluate(work, lane, NEVER);
}

/* After a step that did not certify. One that is the best so far lengthens the next, and a bad one is taken back. */
static void backtrack(const Work *work, Lane *lane) {
    const double max_rise = work->model->factor_count ? FACTOR_MAX_RISE : LEARNED_MAX_RISE;
    lane->idle++;
    if (lane->norm < lane->anchor_norm) {
        lane->alpha = smaller(1, lane->alpha / LEARNED_BACKTRACK);
        set_anchor(work, lane);
    } else if (!(lane->norm < max_rise * lane->anchor_norm)) {
        trace_rejection(work, lane, isfinite(lane->norm) ? LISCO_REASON_RESIDUAL_ROSE : LISCO_REASON_NOT_FINITE);
        lane->alpha *= LEARNED_BACKTRACK;
        lane->remembered = 0;
        return_to_anchor(work, lane);
    }
}

/* Make the live lanes those of the first `count` that need a step. Returns how many they are. */
static int begin_learned(const Work *work, int count) {
    const lisco_model *model = work->model;
    int live = 0;
    for (Lane *lane = work->lanes; lane < work->lanes + count; lane++) {
        if (lane->is_certified || stops(work, lane, !(lane->norm < HUGE_VAL), LISCO_REASON_NOT_FINITE)) continue;
        lane->kind = LISCO_KIND_LEARNED;
        lane->alpha = 1;
        lane->remembered = 0;
        lane->factor = model->factors;
        if (model->factor_count > 1) lane->factor += find_nearest(work, lane, &model->factor_lookup, 0);
        set_anchor(work, lane);
        work->live[live++] = lane;
    }
    return live;
}

/* Step the first `count` lanes together. Each that stays uncertified leaves its least residual in its anchor. */
static void run_learned(const Work *work, const lisco_stage *stage, int count, double deadline) {
    const double tolerance = work->plan->tolerance;
    const int steps = fewer(stage->steps, work->plan->max_iterations);
    int live = begin_learned(work, count), taken = 0;
    for (; live && taken < steps && !is_past(work, deadline); taken++) {
        const int stepped = live;
        take_learned_step(work, work->live, stepped);
        evaluate_lanes(work, work->live, stepped, tolerance);
        live = 0;
        for (int k = 0; k < stepped; k++) {
            Lane *lane = work->live[k];
            lane->learned++;
            lane->length = lane->alpha;
            if (review_iterate(work, lane, tolerance)) continue;
            backtrack(work, lane);
            if (!stops(work, lane, lane->idle >= stage->patience, LISCO_REASON_NO_PROGRESS)) work->live[live++] = lane;
        }
    }
    for (int k = 0; k < live; k++)
        stops(work, work->live[k], true, taken < steps ? LISCO_REASON_TIME_LIMIT : LISCO_REASON_STEP_LIMIT);
}
