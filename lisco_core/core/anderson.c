/* Anderson acceleration: the next point is the mixture of the last few whose steps come nearest to cancelling.
 *
 * A step that is nearly linear in the residual leaves a few slow directions, and this removes one with each step.
 */

static double *in_history(const Work *work, double *history, int slot) {
    return history + (ptrdiff_t)slot * work->model->kept_count;
}

static void note_start_of_step(const Work *work, const Lane *lane) {
    take_kept(work, lane->z, in_history(work, lane->moves, lane->remembered % work->model->memory));
}

/* Solve G weights = 1, and return the weights' sum. G is positive definite, so it needs no pivoting. */
static double solve_for_weights(const double *gram, int memory, int size, double *matrix, double *weights) {
    for (int i = 0; i < size; i++) {
        for (int j = 0; j < size; j++) matrix[i * size + j] = gram[i * memory + j];
        matrix[i * size + i] *= 1 + ANDERSON_RIDGE;
        weights[i] = 1;
    }
    for (int k = 0; k < size; k++)
        for (int i = k + 1; i < size; i++) {
            const double ratio = matrix[i * size + k] / matrix[k * size + k];
            for (int j = k + 1; j < size; j++) matrix[i * size + j] -= ratio * matrix[k * size + j];
            weights[i] -= ratio * weights[k];
        }
    double total = 0;
    for (int k = size - 1; k >= 0; k--) {
        for (int j = k + 1; j < size; j++) weights[k] -= matrix[k * size + j] * weights[j];
        weights[k] /= matrix[k * size + k];
        total += weights[k];
    }
    return total;
}

/* Remember the step that has just ended, and move z to the mixture. */
static void mix_steps(const Work *work, Lane *lane) {
    const int memory = work->model->memory, n = work->model->kept_count;
    const int slot = lane->remembered++ % memory;
    const int size = fewer(lane->remembered, memory);
    double *move = in_history(work, lane->moves, slot), *end = in_history(work, lane->points, slot);
    double *weights = work->mixing, *restrict point = work->kept_point;
    take_kept(work, lane->z, end);
    for (int i = 0; i < n; i++) move[i] = (end[i] - move[i]) * work->kept_per_unit[i];
    for (int k = 0; k < size; k++)
        lane->gram[k * memory + slot] = lane->gram[slot * memory + k] = dot(move, in_history(work, lane->moves, k), n);
    const double total = solve_for_weights(lane->gram, memory, size, weights + memory, weights);
    if (size == 1 || !(total > 0)) return;

    copy(point, end, n);
    for (int k = 0; k < size; k++) {
        const double weight = weights[k] / total, *other = in_history(work, lane->points, k);
        if (k == slot) continue;
        for (int i = 0; i < n; i++) point[i] += weight * (other[i] - end[i]);
    }
    copy(lane->z, point, work->first_lam);
    for (int i = work->first_lam; i < n; i++) lane->z[work->model->kept[i]] = point[i];
}
