/* `lisco_solve` as a built-in function of Python, since a call through ctypes would be a tenth of a small solve.
 *
 * It needs no Python headers, and so one library serves every version: core/library.py hands it the three functions of
 * the stable ABI that it calls. Nothing is checked. All arguments are NumPy arrays, and all but p are contiguous.
 */

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

LISCO_API double lisco_clock(void) {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / (double)rate.QuadPart;
}
#else
#include <time.h>

LISCO_API double lisco_clock(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}
#endif

/* What follows the header of an array object, as NumPy's C interface has it. */
typedef struct {
    void *data;
    int dimensions;
    const ptrdiff_t *shape;
    const ptrdiff_t *strides;
} NumpyArray;

typedef struct {
    void *(*release_lock)(void);  /* PyEval_SaveThread */
    void (*acquire_lock)(void *); /* PyEval_RestoreThread */
    void *(*new_bool)(long);      /* PyBool_FromLong */
} Python;

/* Where an array's fields begin depends on the build of Python, so the library is told once, when it is loaded. */
static ptrdiff_t object_header;
static Python python;

LISCO_API void lisco_bind(ptrdiff_t header, const Python *functions) {
    object_header = header;
    python = *functions;
}

static const NumpyArray *as_array(const void *object) { return (const void *)((const char *)object + object_header); }

/* solve(workspace, plan, table, p). The table may be one row. Unless it is empty, p goes into the first row. */
LISCO_API void *lisco_solve_method(void *self, void *const *arguments, ptrdiff_t count) {
    const NumpyArray *table = as_array(arguments[2]), *p = as_array(arguments[3]);
    lisco_workspace *work = as_array(arguments[0])->data;
    const lisco_plan *plan = as_array(arguments[1])->data;
    const ptrdiff_t rows = table->dimensions == 1 ? 1 : table->shape[0], width = table->shape[table->dimensions - 1];
    double *cells = table->data;
    (void)self;
    (void)count;
    for (ptrdiff_t i = 0; i < p->shape[0]; i++)
        memcpy(cells + LISCO_HEAD + i, (const char *)p->data + i * p->strides[0], sizeof(double));
    void *thread = python.release_lock();
    const int is_usual = lisco_solve(work, plan, cells, rows, width);
    python.acquire_lock(thread);
    return python.new_bool(is_usual);
}
