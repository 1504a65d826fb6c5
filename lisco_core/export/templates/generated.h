/* What a problem's generated functions are written in, beside the core's vectors. `one_` is for a single instance. */

#ifdef __GNUC__
#define PIECE static __attribute__((noinline)) /* a compiler's time grows faster than a function's length */
#define SHARED static __attribute__((noinline, unused))
#else
#define PIECE static
#define SHARED static
#endif

/* Without vectors, the processor is probably a small one, where flash counts for more than a call. */
#if VEC_WIDTH > 1
#define ELEMENTARY INLINE
#else
#define ELEMENTARY SHARED
#endif

#if VEC_WIDTH == 8
#define BY_LANES(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif VEC_WIDTH == 4
#define BY_LANES(f) {f(0), f(1), f(2), f(3)}
#elif VEC_WIDTH == 2
#define BY_LANES(f) {f(0), f(1)}
#else
#define BY_LANES(f) f(0)
#endif

SHARED Vec vec_apply(int op, Vec a, Vec b) {
#define APPLIED(k) apply(op, vec_lane(a, k), vec_lane(b, k))
    const Vec result = BY_LANES(APPLIED);
    return result;
}

INLINE Vec vec_gather(const double *values, const int32_t *indices) {
#define GATHERED(k) values[indices[k]]
    const Vec result = BY_LANES(GATHERED);
    return result;
}

SHARED Vec vec_locate(const double *edges, int count, Vec x) {
#define LOCATED(k) locate(edges, count, vec_lane(x, k))
    const Vec result = BY_LANES(LOCATED);
    return result;
}

INLINE Vec vec_fetch(const double *column, Vec cell) {
#define FETCHED(k) column[(int)vec_lane(cell, k)]
    const Vec result = BY_LANES(FETCHED);
    return result;
}

INLINE bool vec_any(VecTest test) {
#if VEC_WIDTH == 8
    return _mm512_test_epi64_mask((__m512i)test, (__m512i)test);
#elif VEC_WIDTH == 4
    return _mm256_movemask_pd((Vec)test);
#elif VEC_WIDTH == 2
    return test[0] | test[1];
#else
    return test;
#endif
}

ELEMENTARY Vec vec_sine(Vec x, int quarter_turns) {
    const VecTest is_large = vec_abs(x) > LARGEST_ANGLE;
    const Vec usual = vec_wave(x, (uint64_t)quarter_turns);
    return vec_any(is_large) ? vec_choose(is_large, vec_apply(OP_SIN + quarter_turns, x, x), usual) : usual;
}

ELEMENTARY Vec vec_exponential(Vec x, bool is_tanh) { return is_tanh ? vec_tanh(x) : vec_exp(x); }
ELEMENTARY Vec vec_angle(Vec y, Vec x) { return vec_atan2(y, x); }

#define one_of(x) (x)
#define one_load(from) (*(from))
#define one_store(to, x) (*(to) = (x))
#define one_gather(values, indices) ((values)[*(indices)])
#define one_choose(test, a, b) ((test) ? (a) : (b))
#define one_mul_add mul_add
#define one_sqrt sqrt
#define one_abs fabs
#define one_apply apply
#define one_locate locate
#define one_fetch(column, cell) ((column)[(int)(cell)])

SHARED double one_sine(double x, int quarter_turns) { return vec_lane(vec_sine(vec_of(x), quarter_turns), 0); }
SHARED double one_exponential(double x, bool is_tanh) { return vec_lane(vec_exponential(vec_of(x), is_tanh), 0); }
SHARED double one_angle(double y, double x) { return vec_lane(vec_angle(vec_of(y), vec_of(x)), 0); }
