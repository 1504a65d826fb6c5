/* Runs a tape. A step that has no generated code yet is interpreted, to the same bits.
 *
 * A program runs for a batch of its instances at a time, so that each instruction is decoded once for all of them.
 */

enum { CONDITIONS, OBJECTIVE, MATRIX }; /* the functions on a problem's tape */
enum {
    MOST_INSTANCES = 4 * VEC_WIDTH, /* in a batch */
    LANES = 8,                      /* in a register of generated code */
    TILE = 4                        /* rows of a matrix that a product sums at a time */
};

static ptrdiff_t tape_scratch(const lisco_tape *tape) {
    return (ptrdiff_t)more(MOST_INSTANCES, LANES) * tape->registers;
}

typedef struct {
    const lisco_tape *tape;
    double *values;
    double *registers;
    int first; /* instance */
    int count;
    int width; /* of a register: the count, up to whole vectors */
} Batch;

INLINE double *register_of(const Batch *batch, int number) {
    return batch->registers + (ptrdiff_t)number * batch->width;
}

/* A tile's sums stay in the processor's registers while its columns go by. */
INLINE void multiply_tile(const Batch *batch, const double *tile, const int32_t *inputs, int columns,
                          const int32_t *outputs, int offset, int vectors, bool is_fused) {
    Vec sums[TILE][3];
    for (int i = 0; i < TILE; i++)
        for (int v = 0; v < vectors; v++) sums[i][v] = vec_of(0);
    for (int k = 0; k < columns; k++, tile += TILE) {
        const double *x = register_of(batch, inputs[k]) + offset;
        for (int i = 0; i < TILE; i++)
            for (int v = 0; v < vectors; v++) {
                const Vec weight = vec_of(tile[i]), part = vec_load(x + v * VEC_WIDTH);
                sums[i][v] = is_fused ? vec_mul_add(weight, part, sums[i][v]) : sums[i][v] + weight * part;
            }
    }
    for (int i = 0; i < TILE; i++)
        for (int v = 0; v < vectors; v++)
            vec_store(register_of(batch, outputs[i]) + offset + v * VEC_WIDTH, sums[i][v]);
}

static void multiply(const Batch *batch, const lisco_instruction *product) {
    const int32_t *lists = batch->tape->indices + product->a, *inputs = lists + 1;
    const int columns = product->c;
    for (int offset = 0, vectors = 0; offset < batch->width; offset += vectors * VEC_WIDTH) {
        const int left = (batch->width - offset) / VEC_WIDTH;
        vectors = product->op == OP_PRODUCT ? 1 : left == 4 ? 2 : fewer(left, 3);
        for (int row = 0; row < product->b; row += TILE) {
            const double *tile = batch->tape->numbers + lists[0] + (ptrdiff_t)row * columns;
            const int32_t *outputs = inputs + columns + row;
            if (product->op == OP_PRODUCT) multiply_tile(batch, tile, inputs, columns, outputs, offset, 1, false);
            else if (vectors == 1) multiply_tile(batch, tile, inputs, columns, outputs, offset, 1, true);
            else if (vectors == 2) multiply_tile(batch, tile, inputs, columns, outputs, offset, 2, true);
            else multiply_tile(batch, tile, inputs, columns, outputs, offset, 3, true);
        }
    }
}

/* The operations that have no vector form. The lanes beyond the last instance repeat it. */
static void apply_to_each(const Batch *batch, const lisco_instruction *now) {
    const double *a = register_of(batch, now->a), *numbers = batch->tape->numbers;
    double *target = register_of(batch, now->target);
    for (int i = 0; i < batch->count; i++) {
        if (now->op == OP_LOCATE) target[i] = locate(numbers + now->b, now->c, a[i]);
        else if (now->op == OP_FETCH) target[i] = numbers[now->b + (int)a[i]];
        else target[i] = apply(now->op, a[i], register_of(batch, now->b)[i]);
    }
    for (int i = batch->count; i < batch->width; i++) target[i] = target[i - 1];
}

static void apply_wave(const Batch *batch, const lisco_instruction *now) {
    const bool is_cosine = now->op == OP_FAST_COS;
    const double *angles = register_of(batch, now->a);
    double *target = register_of(batch, now->target);
    const bool may_be_large = !(largest(angles, batch->width) <= LARGEST_ANGLE);
    for (int i = 0; i < batch->width; i += VEC_WIDTH) {
        const Vec x = vec_load(angles + i);
        vec_store(target + i, vec_wave(x, is_cosine));
        for (int k = 0; may_be_large && k < VEC_WIDTH; k++)
            if (fabs(vec_lane(x, k)) > LARGEST_ANGLE) target[i + k] = apply(OP_SIN + is_cosine, vec_lane(x, k), 0);
    }
}

#define A vec_load(register_of(&batch, now->a) + i)
#define B vec_load(register_of(&batch, now->b) + i)
#define C vec_load(register_of(&batch, now->c) + i)
#define EACH(value)                                                                                                    \
    for (int i = 0; i < batch.width; i += VEC_WIDTH) vec_store(register_of(&batch, instruction.target) + i, value)

INLINE Vec with_sign(Vec x, uint64_t sign) { return vec_from_bits(vec_bits(x) ^ sign); }

INLINE void run_batch(const Batch *given, const lisco_step *step, int vectors) {
    static const uint64_t OF_PRODUCT[] = {[OP_SUB_MUL] = 1ULL << 63}, OF_TERM[OP_ADD] = {[OP_MUL_SUB] = 1ULL << 63};
    const Batch batch = {given->tape, given->values, given->registers, given->first, given->count, vectors * VEC_WIDTH};
    const double *numbers = batch.tape->numbers;
    const int32_t *indices = batch.tape->indices + batch.first;
    const lisco_instruction *next = batch.tape->instructions + step->first, *end = batch.tape->instructions + step->end;
    for (; next < end; next++) {
        const lisco_instruction instruction = *next, *now = &instruction;
        if (now->op < OP_ADD) {
            EACH(vec_mul_add(with_sign(A, OF_PRODUCT[now->op]), B, with_sign(C, OF_TERM[now->op])));
            continue;
        }
        switch (now->op) {
        case OP_DIV: EACH(A / B); break;
        case OP_NEG: EACH(-A); break;
        case OP_SQRT: EACH(vec_sqrt(A)); break;
        case OP_FABS: EACH(vec_abs(A)); break;
        case OP_LT: EACH(vec_choose(A < B, vec_of(1), vec_of(0))); break;
        case OP_LE: EACH(vec_choose(A <= B, vec_of(1), vec_of(0))); break;
        case OP_IF_ELSE_ZERO: EACH(vec_choose(A != 0.0, B, vec_of(0))); break;
        case OP_FAST_EXP: EACH(vec_exp(A)); break;
        case OP_FAST_TANH: EACH(vec_tanh(A)); break;
        case OP_FAST_ATAN: EACH(vec_atan2(A, vec_of(1))); break;
        case OP_FAST_ATAN2: EACH(vec_atan2(A, B)); break;
        case OP_CONSTANT: EACH(vec_of(numbers[now->a])); break;
        case OP_LOAD: EACH(vec_load(numbers + now->a + batch.first + i)); break;
        case OP_INPUT:
            for (int i = 0; i < batch.width; i++)
                register_of(&batch, now->target)[i] = batch.values[indices[now->a + i]];
            break;
        case OP_STORE:
            for (int i = 0; i < batch.width; i += VEC_WIDTH) vec_store(batch.values + now->b + batch.first + i, A);
            break;
        case OP_FAST_SIN:
        case OP_FAST_COS: apply_wave(given, next); break;
        case OP_PRODUCT:
        case OP_FAST_PRODUCT: multiply(given, next); break;
        default: apply_to_each(given, next);
        }
    }
}

#undef A
#undef B
#undef C
#undef EACH

static void run_program(const lisco_tape *tape, const lisco_step *step, double *values, double *registers) {
    const int batches = (step->count + MOST_INSTANCES - 1) / MOST_INSTANCES;
    const int size = round_up((step->count + batches - 1) / batches, VEC_WIDTH);
    for (int first = 0; first < step->count; first += size) {
        const int count = fewer(size, step->count - first);
        const Batch batch = {tape, values, registers, first, count, round_up(count, VEC_WIDTH)};
        if (batch.width == VEC_WIDTH) run_batch(&batch, step, 1);
        else if (batch.width == 2 * VEC_WIDTH) run_batch(&batch, step, 2);
        else if (batch.width == 3 * VEC_WIDTH) run_batch(&batch, step, 3);
        else run_batch(&batch, step, 4);
    }
}

INLINE void add_up(int length, int count, const int32_t *list, const double *numbers, const double *values,
                   double *restrict result) {
    for (int k = 0; k < count; k++, list += 2 + length) {
        const double *weights = numbers + list[1];
        double total = weights[0] * values[list[2]];
        UNROLL
        for (int t = 1; t < length; t++) total = mul_add(weights[t], values[list[2 + t]], total);
        result[list[0]] = total;
        STAY_SCALAR();
    }
}

INLINE Vec adjacent_values(const int32_t *term, const double *values, int at) {
    return term[2] ? vec_load(values + term[1] + at) : vec_of(values[term[1]]);
}

static void add_up_adjacent(int length, int count, const int32_t *list, const double *numbers, const double *values,
                            double *restrict result) {
    for (int k = 0; k < count; k += VEC_WIDTH) {
        const int at = fewer(k, count - VEC_WIDTH); /* the last vector overlaps the one before */
        const int32_t *term = list + 1;
        Vec total = vec_load(numbers + term[0] + at) * adjacent_values(term, values, at);
        for (int t = 1; t < length; t++) {
            term += 3;
            total = vec_mul_add(vec_load(numbers + term[0] + at), adjacent_values(term, values, at), total);
        }
        vec_store(result + list[0] + at, total);
    }
}

static void run_sums(const lisco_tape *tape, const lisco_step *step, const double *values, double *result) {
    for (const int32_t *list = tape->indices + step->first; list < tape->indices + step->end;) {
        const int length = *list++, count = *list++;
        if (count < 0) add_up_adjacent(length, -count, list, tape->numbers, values, result);
        else BY_LENGTH(length, add_up, count, list, tape->numbers, values, result)
        list += count < 0 ? 1 + 3 * length : (ptrdiff_t)count * (2 + length);
    }
}

static void run_steps(const lisco_tape *tape, int first, int end, double *values, double *registers, double *result) {
    for (int k = first; k < end; k++) {
        const lisco_step_code code = tape->code[k];
        if (code) code(tape->indices, tape->numbers, values, registers, result);
        else if (tape->steps[k].is_sum) run_sums(tape, tape->steps + k, values, result);
        else run_program(tape, tape->steps + k, values, registers);
    }
}

/* Compute what depends on the parameters alone, once the values hold them. */
static void run_prelude(const lisco_tape *tape, double *values, double *registers) {
    run_steps(tape, 0, tape->functions[0], values, registers, values);
}

/* Evaluate one function of the tape, at the inputs that the values begin with. */
static void run_tape(const lisco_tape *tape, int function, double *values, double *registers, double *result) {
    run_steps(tape, tape->functions[function], tape->functions[function + 1], values, registers, result);
}
