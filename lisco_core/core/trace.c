/* The log of the steps, in the tail of an answer's row. A row without room for it costs nothing. */

static double *trace_entry(const Work *work, const Lane *lane) {
    const ptrdiff_t start = work->trace_start + (ptrdiff_t)LISCO_TRACE_WIDTH * steps_taken(lane);
    return start + LISCO_TRACE_WIDTH <= work->trace_end ? lane->row + start : NULL;
}

static void trace_step(const Work *work, Lane *lane) {
    double *entry = trace_entry(work, lane);
    if (entry) {
        entry[LISCO_TRACE_KKT_ERROR] = lane->error;
        entry[LISCO_TRACE_VIOLATION] = lane->primal;
        entry[LISCO_TRACE_STATIONARITY] = lane->stationarity;
        run_function(work, OBJECTIVE, lane, entry + LISCO_TRACE_OBJECTIVE);
        entry[LISCO_TRACE_KIND] = lane->kind;
        entry[LISCO_TRACE_LENGTH] = lane->length;
        entry[LISCO_TRACE_REJECTION] = lane->rejection;
        entry[LISCO_TRACE_STOP] = LISCO_REASON_NONE;
    }
    lane->rejection = LISCO_REASON_NONE;
}

/* Say why the step that was traced last is taken back. */
static void trace_rejection(const Work *work, const Lane *lane, int reason) {
    double *entry = trace_entry(work, lane);
    if (entry) entry[LISCO_TRACE_REJECTION] = reason;
}

/* Returns `holds`. If it does, that is why no step follows the last, unless an earlier reason stands. */
static bool stops(const Work *work, const Lane *lane, bool holds, int reason) {
    double *entry = holds && !lane->is_certified ? trace_entry(work, lane) : NULL;
    if (entry && entry[LISCO_TRACE_STOP] == LISCO_REASON_NONE) entry[LISCO_TRACE_STOP] = reason;
    return holds;
}

/* Whether the present stage has a step and time left. */
static bool may_step(const Work *work, const Lane *lane) {
    return !stops(work, lane, steps_taken(lane) >= lane->limit, LISCO_REASON_STEP_LIMIT) &&
           !stops(work, lane, is_past(work, lane->deadline), LISCO_REASON_TIME_LIMIT);
}
