/* The functions of myproblem.h, on the core and on `design`. */

/* What a workspace holds, before the core's own. */
typedef struct {
    const myproblem_workspace *address; /* where it was when the core's part was laid out */
    const lisco_model *model;           /* that this is laid out for */
    bool has_start;
    double start[UNKNOWNS];
    double row[LISCO_HEAD + MYPROBLEM_PARAMETERS + UNKNOWNS + MYPROBLEM_DUALS];
    double guess_nodes[GUESS_NODES + 1];
} State;

enum { Z = LISCO_HEAD + MYPROBLEM_PARAMETERS, ROW_WIDTH = Z + UNKNOWNS + MYPROBLEM_DUALS };

static State *state_of(myproblem_workspace *work) { return (State *)(void *)work->memory.bytes; }

/* The core's part, laid out for this model. Null if it does not fit, as on an unforeseen processor. */
static Work *core_for(myproblem_workspace *work, const lisco_model *model) {
    State *state = state_of(work);
    if (state->address != work || state->model != model) {
        if (sizeof *state + lisco_workspace_size(design.problem, model, 1) > sizeof work->memory) return NULL;
        lisco_init(state + 1, design.problem, model, 1, NULL);
        state->address = work;
        state->model = model;
    }
    return (Work *)(void *)(state + 1);
}

static int refuse(myproblem_result *result, int status) {
    result->certified = result->learned_steps = result->newton_steps = result->is_outside_training_range = 0;
    result->status = status;
    result->route = MYPROBLEM_ROUTE_NONE;
    result->solved_by = MYPROBLEM_BY_NONE;
    result->objective = result->kkt_error = result->stationarity = NAN;
    result->primal_feasibility = result->dual_feasibility = result->complementarity = NAN;
    for (int k = 0; k < MYPROBLEM_VARIABLES; k++) result->primal[k] = NAN;
    for (int k = 0; k < MYPROBLEM_DUALS; k++) result->dual[k] = NAN;
    return 0;
}

/* Put p into the row. Returns the error, or 0. */
static int begin_call(myproblem_workspace *work, const double *p) {
    const myproblem_options *options = &work->options;
    const bool lacks_clock = options->max_seconds < HUGE_VAL && !options->clock;
    if (!(options->tolerance > 0 && options->tolerance < HUGE_VAL && options->max_steps >= 0) ||
        !(options->max_seconds > 0) || lacks_clock)
        return MYPROBLEM_ERROR_OPTIONS;
    double *own = state_of(work)->row + LISCO_HEAD;
    for (int i = 0; i < design.problem->np; i++) own[i] = p[i];
    return largest(own, design.problem->np) < HUGE_VAL ? 0 : MYPROBLEM_ERROR_NOT_FINITE;
}

static void take_row(myproblem_result *result, const double *row) {
    result->certified = row[LISCO_COLUMN_CERTIFIED] == 1;
    result->status = result->certified ? MYPROBLEM_CERTIFIED : MYPROBLEM_NOT_CERTIFIED;
    result->is_outside_training_range = row[LISCO_COLUMN_OUTSIDE] > 0;
    result->objective = row[LISCO_COLUMN_OBJECTIVE];
    result->kkt_error = row[LISCO_COLUMN_KKT_ERROR];
    result->stationarity = row[LISCO_COLUMN_STATIONARITY];
    result->primal_feasibility = row[LISCO_COLUMN_PRIMAL_FEASIBILITY];
    result->dual_feasibility = row[LISCO_COLUMN_DUAL_FEASIBILITY];
    result->complementarity = row[LISCO_COLUMN_COMPLEMENTARITY];
    copy(result->primal, row + Z, MYPROBLEM_VARIABLES);
    copy(result->dual, row + Z + UNKNOWNS, MYPROBLEM_DUALS);
}

static int found_by(const Attempt *attempt, const double *row) {
    if (row[LISCO_COLUMN_CERTIFIED] != 1) return MYPROBLEM_BY_NONE;
    if (row[LISCO_COLUMN_FOUND_BY] != 0)
        return row[LISCO_COLUMN_FOUND_BY] == 1 ? MYPROBLEM_BY_LEARNED : MYPROBLEM_BY_NEWTON;
    const bool predicts = attempt->stages->kind == LISCO_KIND_PREDICTOR && attempt->model->predictor.depth;
    return predicts ? MYPROBLEM_BY_PREDICTOR : MYPROBLEM_BY_INITIAL;
}

/* Put the point into the row that an attempt begins at, if it needs one. */
static void write_start(State *state, const Attempt *attempt) {
    double *z = state->row + Z;
    if (attempt->is_warm) {
        copy(z, state->start, UNKNOWNS);
    } else if (design.guess && attempt->stages->kind == LISCO_KIND_GIVEN) {
        const Sweep sweep = {.program = design.guess, .value = state->guess_nodes};
        const Routine whole = routine_at(&sweep, design.guess->main);
        copy(sweep.value + whole.first, state->row + LISCO_HEAD, whole.inputs);
        sweep_forward(&sweep, whole);
        clear(z, UNKNOWNS);
        for (int k = 0; k < MYPROBLEM_VARIABLES; k++) z[k] = sweep.value[whole.outputs[k]];
    }
}

/* Which limit has been reached, or 0. */
static int limit_reached(const myproblem_options *options, int steps, double seconds_left) {
    return steps >= options->max_steps ? MYPROBLEM_STEP_LIMIT : seconds_left <= 0 ? MYPROBLEM_TIME_LIMIT : 0;
}

static int make_attempts(myproblem_workspace *work, const double *p, myproblem_result *result, bool is_warm) {
    const myproblem_options *options = &work->options;
    State *state = state_of(work);
    const int error = begin_call(work, p);
    if (error) return refuse(result, error);
    const bool is_timed = options->max_seconds < HUGE_VAL;
    const double began = is_timed ? options->clock() : 0;
    lisco_plan plan = {.tolerance = options->tolerance, .seconds = options->max_seconds};
    int learned = 0, newton = 0, limit = 0;
    bool is_first = true, is_best = false;
    for (const Attempt *attempt = design.attempts; attempt < design.attempts + design.attempt_count; attempt++) {
        if (attempt->is_warm && !is_warm) continue;
        Work *core = core_for(work, attempt->model);
        if (!core) return refuse(result, MYPROBLEM_ERROR_MEMORY);
        if (!attempt->is_warm) lisco_reset(core);
        core->clock = is_timed ? options->clock : NULL;
        plan.stages = attempt->stages;
        plan.stage_count = attempt->stage_count;
        plan.max_iterations = options->max_steps - learned - newton;
        plan.remembers = attempt->is_warm && is_first;
        write_start(state, attempt);
        const bool is_certified = lisco_solve(core, &plan, state->row, 1, ROW_WIDTH);

        learned += (int)state->row[LISCO_COLUMN_LEARNED];
        newton += (int)state->row[LISCO_COLUMN_NEWTON];
        is_best = is_first || is_certified || isnan(result->kkt_error) ||
                  state->row[LISCO_COLUMN_KKT_ERROR] < result->kkt_error;
        if (is_best) {
            take_row(result, state->row);
            result->route = attempt->route;
            result->solved_by = found_by(attempt, state->row);
        }
        if (is_certified) break;
        if (is_timed) plan.seconds = options->max_seconds - (options->clock() - began);
        limit = limit_reached(options, learned + newton, plan.seconds);
        if (limit) break;
        is_first = false;
    }
    result->learned_steps = learned;
    result->newton_steps = newton;
    if (limit) result->status = limit;
    if (result->certified || (limit && is_best && isfinite(result->kkt_error))) {
        copy(state->start, state->row + Z, UNKNOWNS);
        state->has_start = true;
    }
    return result->certified;
}

void myproblem_init(myproblem_workspace *work) {
    const myproblem_options defaults = {.tolerance = 1e-6, .max_steps = 100000, .max_seconds = HUGE_VAL};
    work->options = defaults;
    state_of(work)->address = NULL;
    state_of(work)->has_start = false;
}

int myproblem_solve(myproblem_workspace *work, const double *p, myproblem_result *result) {
    state_of(work)->has_start = false;
    return make_attempts(work, p, result, false);
}

int myproblem_continue(myproblem_workspace *work, const double *p, myproblem_result *result) {
    return make_attempts(work, p, result, state_of(work)->has_start);
}

/* z from the users' form, where a multiplier's sign selects the side of a two-sided limit.
 * Returns whether each multiplier that is not zero has a limit. */
static bool write_point(double *z, const double *primal, const double *dual) {
    const lisco_problem *problem = design.problem;
    double *stray = z + UNKNOWNS;
    copy(z, primal, MYPROBLEM_VARIABLES);
    copy(stray, dual, MYPROBLEM_DUALS);
    for (int k = MYPROBLEM_VARIABLES; k < UNKNOWNS; k++) {
        const int i = k - problem->first_lam, entry = problem->dual_entry[k - MYPROBLEM_VARIABLES];
        z[k] = problem->dual_sign[k - MYPROBLEM_VARIABLES] * dual[entry];
        if (i >= 0 && problem->partner[i] != i) z[k] = larger(z[k], 0);
        stray[entry] = 0;
    }
    return largest(stray, MYPROBLEM_DUALS) == 0;
}

int myproblem_verify(myproblem_workspace *work, const double *p, const double *primal, const double *dual,
                     myproblem_result *result) {
    State *state = state_of(work);
    const int error = begin_call(work, p);
    if (error) return refuse(result, error);
    Work *core = core_for(work, state->address == work ? state->model : design.attempts->model);
    if (!core) return refuse(result, MYPROBLEM_ERROR_MEMORY);
    if (!write_point(state->row + Z, primal, dual)) return refuse(result, MYPROBLEM_NOT_CERTIFIED);
    const lisco_stage given = {.kind = LISCO_KIND_GIVEN, .given = LISCO_GIVEN_UNTOUCHED};
    const lisco_plan plan = {&given, 1, .tolerance = work->options.tolerance, .seconds = HUGE_VAL};
    core->clock = NULL;
    lisco_solve(core, &plan, state->row, 1, ROW_WIDTH);
    refuse(result, MYPROBLEM_NOT_CERTIFIED);
    take_row(result, state->row);
    return result->certified;
}
