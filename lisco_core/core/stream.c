/* Better starts for a sequence of calls, each of which begins at the answer before it.
 *
 * A move never leads far from the caller's point, so that point still selects the branch.
 */

static double *given_point(const Work *work, const Lane *lane) { return lane->row + LISCO_HEAD + work->problem->np; }

/* Go on as the starts went, as far as the parameters go on as they went.
 *
 * After a shift, what goes on is how the last answer differed from its shifted start, unless that was a jump. This is
 * exact for a plan which moves up a stage, and for one that has come to rest. */
static bool extrapolate(const Work *work, Lane *lane, bool is_shifted) {
    const History *history = &work->history;
    const double *p = lane->z + work->nz, *gain = work->model->p_gain, *given = given_point(work, lane);
    double along = 0, last = 0, present = 0;
    for (int i = 0; i < work->problem->np; i++) {
        const double before = history->p_change[i] * gain[i], change = (p[i] - history->p[i]) * gain[i];
        along += before * change;
        last += before * before;
        present += change * change;
    }
    const double share = is_shifted ? last <= JUMP * JUMP * present : smaller(along / last, 1);
    if (history->calls < 2 || !(is_shifted ? share > 0 : along > 0)) return false;
    for (int k = 0; k < work->nz; k++)
        lane->z[k] += share * (given[k] - history->start[is_shifted ? work->model->shift[k] : k]);
    return true;
}

/* Whether w lies within the model's reach of the given point. */
static bool is_within_reach(const Work *work, const Lane *lane, const double *w) {
    const double *given = given_point(work, lane);
    double *restrict gap = work->kept_step;
    for (int k = 0; k < work->nw; k++) gap[k] = (given[k] - w[k]) * work->model->per_unit[k];
    return dot(gap, gap, work->nw) <= work->model->reach * work->model->reach;
}

/* Add the change that followed the logged call with the nearest parameters, if that began near this start. */
static bool add_logged_change(const Work *work, Lane *lane) {
    const lisco_model *model = work->model;
    if (!model->answer_starts) return false;
    const ptrdiff_t chosen = find_nearest(work, lane, &model->answer_lookup, 0);
    for (int k = 0; k < work->nw; k++) work->pulls[k] = model->answer_starts[chosen * work->nw + k];
    if (!is_within_reach(work, lane, work->pulls)) return false;
    add_to_z(work, lane, model->answers + chosen * model->kept_count, 1);
    return true;
}

/* Move a lane that is at the given point, and evaluate it. Returns whether it has left that point. */
static bool move_start(const Work *work, Lane *lane, int move) {
    const double *given = given_point(work, lane), before = lane->norm;
    bool has_moved = (move & LISCO_MOVE_SHIFTED) && work->model->shift_count;
    for (int k = 0; has_moved && k < work->nz; k++) lane->z[k] = given[work->model->shift[k]];
    if (move & LISCO_MOVE_EXTRAPOLATED) has_moved |= extrapolate(work, lane, has_moved);
    if (move & LISCO_MOVE_CORRECTED) has_moved |= add_logged_change(work, lane);
    lane->tries_old_factor = move & LISCO_MOVE_OLD_FACTOR;
    if (move & LISCO_MOVE_PREDICTED) predict(work, &lane, 1);
    else if (!has_moved) return false;
    if (!(move & LISCO_MOVE_PREDICTED) || is_within_reach(work, lane, lane->z)) {
        for (int k = work->first_lam; k < work->nz; k++) lane->z[k] = larger(lane->z[k], 0);
        evaluate(work, lane, NEVER);
        if (lane->norm < ((move & LISCO_MOVE_CAUTIOUS) ? before : HUGE_VAL)) return true;
    }
    copy(lane->z, given, work->nz);
    evaluate(work, lane, NEVER);
    return false;
}

/* Before the answer overwrites the given point. */
static void remember_call(Work *work, const Lane *lane) {
    History *history = &work->history;
    for (int i = 0; i < work->problem->np; i++) {
        history->p_change[i] = lane->row[LISCO_HEAD + i] - history->p[i];
        history->p[i] = lane->row[LISCO_HEAD + i];
    }
    copy(history->start, given_point(work, lane), work->nz);
    history->calls = fewer(history->calls + 1, 2);
}

void lisco_reset(lisco_workspace *work) {
    work->history.calls = 0;
    work->kkt.is_reusable = false;
}
