/* The conditions of the problem as the user wrote it, for a point at which the tape's rounding might matter.
 *
 * Values take the written operations in the written order, with the C library's functions, as CasADi does. The gradient
 * of the Lagrangian is a reverse sweep whose sums and products carry their rounding errors along, which doubles their
 * precision (Ogita, Rump and Oishi, 2005). It shares nothing with the tapes, and takes some twenty times as long.
 */

typedef struct {
    const lisco_literal *program;
    double *value; /* these four for each node */
    double *adjoint;
    double *adjoint_error;
    uint8_t *is_reached; /* by the sweep, which stays out of a branch that was not taken */
} Sweep;

typedef struct {
    int first; /* node */
    int inputs;
    int end;
    int output_count;
    const int32_t *outputs;
} Routine;

static Routine routine_at(const Sweep *sweep, int place) {
    const int32_t *list = sweep->program->lists + place;
    return (Routine){list[0], list[1], list[2], list[3], list + 4};
}

static void sweep_forward(const Sweep *sweep, Routine routine);

static void call_routine(const Sweep *sweep, Routine routine, const int32_t *operands) {
    for (int k = 0; k < routine.inputs; k++) sweep->value[routine.first + k] = sweep->value[operands[k]];
    sweep_forward(sweep, routine);
}

static void sweep_forward(const Sweep *sweep, Routine routine) {
    const int32_t *lists = sweep->program->lists;
    const double *numbers = sweep->program->numbers;
    double *value = sweep->value;
    for (int n = routine.first + routine.inputs; n < routine.end; n++) {
        const int32_t *node = sweep->program->nodes + 4 * (ptrdiff_t)n;
        const int op = node[0], a = node[1], b = node[2], c = node[3];
        if (op <= OP_MUL) { /* nearly all, and in no order that a branch could learn */
            const double results[] = {value[a] + value[b], value[a] - value[b], value[a] * value[b]};
            value[n] = results[op - OP_ADD];
        } else if (op <= OP_NOT) {
            value[n] = apply(op, value[a], value[b]);
        } else if (op == OP_CONSTANT) {
            value[n] = numbers[b];
        } else if (op == OP_LOCATE) {
            value[n] = locate(numbers + b, c, value[a]);
        } else if (op == OP_FETCH) {
            value[n] = numbers[b + (int)value[a]];
        } else if (op == OP_PRODUCT) {
            clear(value + n + 1, c);
            for (int k = 0; k < lists[a]; k++)
                add_multiple(value + n + 1, numbers + b + (ptrdiff_t)k * c, value[lists[a + 1 + k]], c);
        } else if (op == OP_CALL) {
            const Routine callee = routine_at(sweep, b);
            call_routine(sweep, callee, lists + a);
            for (int i = 0; i < callee.output_count; i++) value[n + 1 + i] = value[callee.outputs[i]];
        }
    }
}

INLINE void add_to_adjoint(const Sweep *sweep, int target, double term, double error) {
    const double before = sweep->adjoint[target], total = before + term, taken = total - before;
    sweep->adjoint[target] = total;
    sweep->adjoint_error[target] += (before - (total - taken)) + (term - taken) + error;
    sweep->is_reached[target] = 1;
}

INLINE void pass_back(const Sweep *sweep, int source, int target, double slope, double slope_error) {
    if (!sweep->is_reached[source]) return;
    const double seed = sweep->adjoint[source], term = slope * seed;
    add_to_adjoint(sweep, target, term,
                   fma(slope, seed, -term) + slope * sweep->adjoint_error[source] + slope_error * seed);
}

static void clear_adjoints(const Sweep *sweep, Routine routine) {
    clear(sweep->adjoint + routine.first, routine.end - routine.first);
    clear(sweep->adjoint_error + routine.first, routine.end - routine.first);
    memset(sweep->is_reached + routine.first, 0, (size_t)(routine.end - routine.first));
}

INLINE void pass_to_operands(const Sweep *sweep, int n, int op, int a, int b) {
    const double *value = sweep->value;
    if (op <= OP_MUL) {
        const double in_a[] = {1, 1, value[b]}, in_b[] = {1, -1, value[a]};
        pass_back(sweep, n, a, in_a[op - OP_ADD], 0);
        pass_back(sweep, n, b, in_b[op - OP_ADD], 0);
        return;
    }
    if (op == OP_IF_ELSE_ZERO) {
        if (value[a] != 0) pass_back(sweep, n, b, 1, 0);
        return;
    }
    const double slope = first_slope(op, value[n], value[a], value[b]);
    pass_back(sweep, n, a, slope, op == OP_DIV && slope != 0 ? fma(-slope, value[b], 1) * slope : 0);
    if (op < OP_NEG && op != OP_COPYSIGN) pass_back(sweep, n, b, second_slope(op, value[n], value[a], value[b]), 0);
}

static void pass_through_product(const Sweep *sweep, int first, int rows, const int32_t *list, const double *entry) {
    for (int k = 0; k < list[0]; k++)
        for (int i = 0; i < rows; i++, entry++)
            if (*entry != 0) pass_back(sweep, first + i, list[1 + k], *entry, 0);
}

static void sweep_backward(const Sweep *given, Routine routine) {
    const Sweep own = *given, *sweep = &own; /* which no store can change */
    const int32_t *lists = sweep->program->lists;
    for (int n = routine.end - 1; n >= routine.first + routine.inputs; n--) {
        const int32_t *node = sweep->program->nodes + 4 * (ptrdiff_t)n;
        const int op = node[0], a = node[1], b = node[2], c = node[3];
        const bool is_piecewise_constant = op >= OP_SIGN || (OP_LT <= op && op <= OP_OR);
        if (op == OP_PRODUCT) {
            pass_through_product(given, n + 1, c, lists + a, sweep->program->numbers + b);
        } else if (op == OP_CALL) {
            const Routine callee = routine_at(sweep, b);
            call_routine(given, callee, lists + a);
            clear_adjoints(given, callee);
            for (int i = 0; i < callee.output_count; i++) pass_back(sweep, n + 1 + i, callee.outputs[i], 1, 0);
            sweep_backward(given, callee);
            for (int k = 0; k < callee.inputs; k++) pass_back(sweep, callee.first + k, lists[a + k], 1, 0);
        } else if (sweep->is_reached[n] && !is_piecewise_constant) {
            pass_to_operands(sweep, n, op, a, b);
        }
    }
}

/* Fill (grad L, h, g) at z, which p follows, and return the objective as it is minimised. */
static double evaluate_literally(const Sweep *sweep, int nw, const double *z, double *conditions) {
    const Routine whole = routine_at(sweep, sweep->program->main);
    const int rows = whole.output_count - 1;
    copy(sweep->value + whole.first, z, nw);
    copy(sweep->value + whole.first + nw, z + nw + rows, whole.inputs - nw);
    sweep_forward(sweep, whole);
    clear_adjoints(sweep, whole);
    add_to_adjoint(sweep, whole.outputs[0], 1, 0);
    for (int i = 0; i < rows; i++) {
        conditions[nw + i] = sweep->value[whole.outputs[1 + i]];
        add_to_adjoint(sweep, whole.outputs[1 + i], z[nw + i], 0);
    }
    sweep_backward(sweep, whole);
    for (int k = 0; k < nw; k++)
        conditions[k] = sweep->adjoint[whole.first + k] + sweep->adjoint_error[whole.first + k];
    return sweep->value[whole.outputs[0]];
}
