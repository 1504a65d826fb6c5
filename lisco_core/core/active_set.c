/* Keeps a factorisation in use when a few inequalities join or leave its active set: the Schur complement method.
 *
 * Each such row asks for v . step = t. One that joins has its gradient for v, and one that leaves has its own
 * multiplier. A solution is put right by a multiple of u, the solution for v under all earlier updates.
 */

static void apply_updates(const Work *work, double *x, const double *targets) {
    for (int k = 0; k < work->kkt.update_count; k++) {
        const Update *update = work->kkt.updates + k;
        add_multiple(x, update->u, (targets[k] - dot(update->v, x, work->nz)) / update->pivot, work->nz);
    }
}

static void solve_with_updates(const Work *work, double *b) {
    double targets[MAX_UPDATES];
    for (int k = 0; k < work->kkt.update_count; k++) {
        const Update *update = work->kkt.updates + k;
        targets[k] = update->pivot > 0 ? b[update->row] : -b[update->row] / INACTIVE_DIAGONAL;
        b[update->row] = 0;
    }
    solve_in_place(&work->kkt, b);
    apply_updates(work, b, targets);
}

/* Returns whether the system still has the inertia of a minimum, and is not nearly singular. */
static bool add_update(Work *work, int row, bool joins) {
    static const double NO_TARGETS[MAX_UPDATES] = {0};
    const lisco_problem *problem = work->problem;
    Update *update = work->kkt.updates + work->kkt.update_count;
    clear(update->v, work->nz);
    if (!joins) update->v[row] = 1;
    for (int i = 0; joins && i < problem->entry_count; i++)
        if (problem->entry_row[i] == row) update->v[problem->entry_column[i]] = work->kkt.scaled[i];
    copy(update->u, update->v, work->nz);
    solve_in_place(&work->kkt, update->u);
    apply_updates(work, update->u, NO_TARGETS);
    update->row = row;
    update->pivot = dot(update->v, update->u, work->nz);
    if (joins) update->u[row] = -1;
    work->kkt.update_count++;
    return joins ? update->pivot > LEAST_UPDATE_PIVOT : update->pivot < 0 && update->pivot > -1 / LEAST_UPDATE_PIVOT;
}

/* Bring the factorisation to the active set that the dual diagonal has. Returns false if it takes a new one. */
static bool update_active_set(Work *work) {
    const KktSystem *kkt = &work->kkt;
    const double *now = kkt->dual_diagonal, *factorised = kkt->added + work->first_lam;
    int rows[MAX_UPDATES], count = 0, known = 0;
    for (int i = 0; i < work->ng; i++) {
        if ((now[i] == 0) == (factorised[i] > -1)) continue;
        if (count == MAX_UPDATES) return false;
        rows[count++] = work->first_lam + i;
    }
    for (int k = 0; k < kkt->update_count; k++)
        for (int j = known; j < count; j++)
            if (rows[j] == kkt->updates[k].row) rows[j] = rows[known++];
    if (known < kkt->update_count) return false; /* a row has changed back */
    for (int j = known; j < count; j++)
        if (!add_update(work, rows[j], now[rows[j] - work->first_lam] == 0)) return false;
    return true;
}
