/* Lays out a workspace in the caller's memory. */

enum {
    CACHE_LINE = 64,
    OVERRUN = 32 /* entries past its last output, to which a product may add zeros */
};

#ifdef __SANITIZE_ADDRESS__ /* a gap after each piece lets the sanitizer see an overrun */
#include <sanitizer/asan_interface.h>
enum { GAP = CACHE_LINE };
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
enum { GAP = 0 };
#endif

/* Hands out memory piece by piece. Without any, it only counts. */
typedef struct {
    char *memory;
    size_t used;
} Arena;

static void *take(Arena *arena, size_t size, ptrdiff_t count) {
    const size_t start = arena->used, end = start + size * (size_t)count;
    arena->used = (end + GAP + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    if (!arena->memory) return NULL;
    ASAN_POISON_MEMORY_REGION(arena->memory + end, arena->used - end);
    return arena->memory + start;
}

static double *take_doubles(Arena *arena, ptrdiff_t count) { return take(arena, sizeof(double), count); }

static Lane lay_out_lane(Arena *arena, const lisco_problem *problem, const lisco_model *model) {
    const ptrdiff_t memory = model->memory;
    Lane lane = {0};
    lane.z = take_doubles(arena, problem->tape.values);
    lane.conditions = take_doubles(arena, problem->nz + OVERRUN);
    lane.r = take_doubles(arena, problem->nz);
    lane.anchor = take_doubles(arena, problem->nz);
    lane.best = take_doubles(arena, problem->nz);
    for (int k = 0; k < FLOAT_VECTORS; k++) lane.floats[k] = take(arena, sizeof(float), model->widest + OVERRUN);
    lane.rounded = take(arena, sizeof(int16_t), model->widest + 1);
    lane.moves = take_doubles(arena, memory * model->kept_count);
    lane.points = take_doubles(arena, memory * model->kept_count);
    lane.gram = take_doubles(arena, memory * memory);
    if (lane.z) lane.z[problem->tape.inputs] = 1;
    return lane;
}

static void lay_out_kkt_system(Arena *arena, Work *work) {
    const lisco_ldl *whole = &work->problem->ldl, *reduced = &work->model->reduced;
    KktSystem *kkt = &work->kkt;
    kkt->entries = take_doubles(arena, work->problem->entry_count);
    kkt->scaled = take_doubles(arena, work->problem->entry_count);
    kkt->entry_scale = take_doubles(arena, work->problem->varying_count);
    kkt->regularisation = take_doubles(arena, work->nw);
    kkt->added = take_doubles(arena, work->nz);
    kkt->factor = take_doubles(arena, more(whole->size, reduced->size));
    kkt->scratch = take_doubles(arena, more(ldl_scratch(whole), ldl_scratch(reduced)));
    for (Update *update = kkt->updates; update < kkt->updates + MAX_UPDATES; update++) {
        update->v = take_doubles(arena, work->nz);
        update->u = take_doubles(arena, work->nz);
    }
    kkt->dual_diagonal = take_doubles(arena, work->ng);
    kkt->dual_residual = take_doubles(arena, work->ng);
    kkt->step = take_doubles(arena, work->nz);
}

static void lay_out_barrier(Arena *arena, Work *work) {
    Barrier *b = &work->barrier;
    double **vectors[] = {&b->unit,     &b->factor,      &b->relaxation,     &b->point,    &b->slack,
                          &b->residual, &b->trial_slack, &b->trial_residual, &b->diagonal, &b->right,
                          &b->step,     &b->slack_step,  &b->corrected,      &b->aimed};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = take_doubles(arena, work->nz);
    b->entries = take_doubles(arena, work->problem->entry_count);
    b->basis = take_doubles(arena, (ptrdiff_t)2 * MAX_REFINEMENTS * work->nz);
    b->filter = take_doubles(arena, (ptrdiff_t)2 * FILTER_ROOM);
}

static Work lay_out(Arena *arena, const lisco_problem *problem, const lisco_model *model, int lanes) {
    Work work = {.problem = problem, .model = model, .lane_count = lanes};
    work.nw = problem->nw;
    work.first_lam = problem->first_lam;
    work.nz = problem->nz;
    work.ng = work.nz - work.first_lam;
    work.trace_start = LISCO_HEAD + problem->np + work.nz + problem->dual_count;

    work.lanes = take(arena, sizeof(Lane), lanes);
    work.live = (Lane **)take(arena, sizeof(Lane *), lanes);
    for (int k = 0; k < lanes; k++) {
        const Lane lane = lay_out_lane(arena, problem, model);
        if (work.lanes) work.lanes[k] = lane;
    }
    work.registers = take_doubles(arena, tape_scratch(&problem->tape));
    work.netted = take_doubles(arena, work.ng);
    work.pulls = take_doubles(arena, work.nw);
    work.per_usual_size = take_doubles(arena, work.nz);
    work.entry_reach = take_doubles(arena, problem->varying_count);
    work.dphi_dg = take_doubles(arena, work.ng);
    work.dphi_dlam = take_doubles(arena, work.ng);
    work.kept_point = take_doubles(arena, model->kept_count);
    work.kept_step = take_doubles(arena, model->kept_count);
    work.kept_per_unit = take_doubles(arena, model->kept_count);
    work.mixing = take_doubles(arena, (ptrdiff_t)model->memory * (model->memory + 1));
    lay_out_kkt_system(arena, &work);
    work.scaled_lam = take_doubles(arena, work.ng);
    work.slack = take_doubles(arena, work.ng);
    work.slack_step = take_doubles(arena, work.ng);
    work.products = take_doubles(arena, work.ng);
    if (!model->lacks_interior) lay_out_barrier(arena, &work);
    work.history.start = take_doubles(arena, work.nz);
    work.history.p = take_doubles(arena, problem->np);
    work.history.p_change = take_doubles(arena, problem->np);
    work.sweep.program = &problem->literal;
    work.sweep.value = take_doubles(arena, problem->literal.node_count);
    work.sweep.adjoint = take_doubles(arena, problem->literal.node_count);
    work.sweep.adjoint_error = take_doubles(arena, problem->literal.node_count);
    work.sweep.is_reached = take(arena, 1, problem->literal.node_count);
    return work;
}

static void fill_in_constants(Work *work) {
    const lisco_problem *problem = work->problem;
    const lisco_model *model = work->model;
    for (int k = 0; k < work->nz; k++) work->per_usual_size[k] = 1 / (fabs(model->nominal[k]) + model->z_unit[k]);
    for (int i = 0; i < problem->entry_count; i++) {
        const int row = problem->entry_row[i], column = problem->entry_column[i];
        const double scale = model->r_factor[row] * model->z_unit[column];
        if (i < problem->varying_count) {
            work->kkt.entry_scale[i] = scale;
            work->entry_reach[i] = 1 / smaller(work->per_usual_size[row], work->per_usual_size[column]);
        } else {
            work->kkt.entries[i] = problem->constant_entries[i - problem->varying_count];
            work->kkt.scaled[i] = work->kkt.entries[i] * scale;
        }
    }
    for (int i = 0; i < model->kept_count; i++) work->kept_per_unit[i] = model->per_unit[model->kept[i]];
}

size_t lisco_workspace_size(const lisco_problem *problem, const lisco_model *model, int32_t lanes) {
    Arena arena = {NULL, 0};
    lay_out(&arena, problem, model, lanes);
    return sizeof(Work) + CACHE_LINE + arena.used;
}

lisco_workspace *lisco_init(void *memory, const lisco_problem *problem, const lisco_model *model, int32_t lanes,
                            double (*clock)(void)) {
    Work *work = memset(memory, 0, lisco_workspace_size(problem, model, lanes));
    char *rest = (char *)(work + 1);
    Arena arena = {rest + (CACHE_LINE - (uintptr_t)rest % CACHE_LINE), 0};
    *work = lay_out(&arena, problem, model, lanes);
    work->clock = clock;
    fill_in_constants(work);
    return work;
}
