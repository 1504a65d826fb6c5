/* The shared library that Python loads: the core, and the parts of it that loading and training call on their own. */

#ifdef _WIN32
#define LISCO_API __declspec(dllexport)
#else
#define LISCO_API __attribute__((visibility("default")))
#define _POSIX_C_SOURCE 200809L
#endif

#include "../lisco.c"
#include "binding.c"
#include "symbolic.c"

static const ShiftSchedule STORED_FACTOR_SHIFTS = {.first = 1e-4, .first_growth = 10, .growth = 10, .limit = 2e12};

LISCO_API int32_t lisco_vector_width(void) { return VEC_WIDTH; }

LISCO_API int32_t lisco_fuses(void) { return FUSES; }

/* Generated code calls this for the C library's functions, and so gets the same ones as the interpreter. */
LISCO_API double lisco_apply(int32_t op, double a, double b) { return apply(op, a, b); }

/* The doubles that `lisco_run_tape` works in. */
LISCO_API int32_t lisco_tape_memory(const lisco_tape *tape) {
    return (int32_t)tape_scratch(tape) + tape->values + LANES;
}

/* One function of the tape, for each row of inputs. */
LISCO_API void lisco_run_tape(const lisco_tape *tape, int32_t function, const double *inputs, int32_t rows,
                              double *memory, double *results) {
    const ptrdiff_t outputs = tape->steps[tape->functions[function + 1] - 1].count;
    const size_t to_cache_line = -(uintptr_t)memory % CACHE_LINE;
    double *scratch = (double *)((char *)memory + to_cache_line), *values = scratch + tape_scratch(tape);
    values[tape->inputs + 1] = 0;
    values[tape->inputs] = 1;
    for (ptrdiff_t i = 0; i < rows; i++) {
        copy(values, inputs + i * tape->inputs, tape->inputs);
        run_prelude(tape, values, scratch);
        run_tape(tape, function, values, scratch, results + i * outputs);
    }
}

LISCO_API int32_t lisco_ldl_scratch(const lisco_ldl *ldl) { return ldl_scratch(ldl); }

LISCO_API int32_t lisco_factorise(const lisco_ldl *ldl, const double *entries, const double *added, double *factor,
                                  double *scratch) {
    return factorise(ldl, entries, added, factor, scratch);
}

/* The same for a stored factor, with the first nw entries of `added` raised from `regularisation` as need be. */
LISCO_API void lisco_factorise_at_minimum(const lisco_ldl *ldl, const double *entries, int32_t nw,
                                          double *regularisation, double *added, double *factor, double *scratch) {
    KktSystem kkt = {.regularisation = regularisation, .added = added, .factor = factor, .scratch = scratch};
    correct_inertia(ldl, &kkt, nw, entries, &STORED_FACTOR_SHIFTS, 0, 0);
}

/* Overwrite each row with its solution. */
LISCO_API void lisco_substitute(const lisco_ldl *ldl, const double *factor, double *scratch, double *rows,
                                int32_t count, int32_t width) {
    for (ptrdiff_t i = 0; i < count; i++) substitute(ldl, factor, rows + i * width, scratch);
}
