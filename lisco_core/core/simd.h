/* Vectors of doubles, as wide as the processor that the core is compiled for has them. In plain C99 they have one.
 *
 * The arithmetic operators and the comparisons work on both kinds. Only this file and network.c use intrinsics.
 */
#ifndef VEC_WIDTH
#if !defined(__GNUC__)
#define VEC_WIDTH 1
#elif defined(__AVX512BW__)
#define VEC_WIDTH 8
#elif defined(__AVX2__) && defined(__FMA__)
#define VEC_WIDTH 4
#elif defined(__aarch64__)
#define VEC_WIDTH 2
#else
#define VEC_WIDTH 1
#endif
#endif

#if VEC_WIDTH > 2
#include <immintrin.h>
#elif VEC_WIDTH == 2
#include <arm_neon.h>
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define FORGET_MEMORY() __asm__("" ::: "memory") /* so that what was just stored is read back, not shuffled */
#define STAY_SCALAR() __asm__("")                /* in a loop through indices: vectors gather and scatter slowly */
#else
#define INLINE static inline
#define UNROLL
#define FORGET_MEMORY()
#define STAY_SCALAR()
#endif

enum { UNROLLED_LENGTH = 8 };

/* Calls `loop(length, ...)`, with a constant for a short length. */
#define BY_LENGTH(length, loop, ...)                                                                                   \
    switch (length) {                                                                                                  \
    case 1: loop(1, __VA_ARGS__); break;                                                                               \
    case 2: loop(2, __VA_ARGS__); break;                                                                               \
    case 3: loop(3, __VA_ARGS__); break;                                                                               \
    case 4: loop(4, __VA_ARGS__); break;                                                                               \
    case 5: loop(5, __VA_ARGS__); break;                                                                               \
    case 6: loop(6, __VA_ARGS__); break;                                                                               \
    case 7: loop(7, __VA_ARGS__); break;                                                                               \
    case 8: loop(8, __VA_ARGS__); break;                                                                               \
    default: loop(length, __VA_ARGS__);                                                                                \
    }

/* a b + c, with one rounding where the processor can. Nothing else is ever fused. */
#if VEC_WIDTH > 1 || defined(FP_FAST_FMA)
enum { FUSES = 1 };
#else
enum { FUSES = 0 };
#endif
INLINE double mul_add(double a, double b, double c) { return FUSES ? fma(a, b, c) : a * b + c; }

#if VEC_WIDTH > 1
typedef double Vec __attribute__((vector_size(8 * VEC_WIDTH)));
typedef uint64_t VecBits __attribute__((vector_size(8 * VEC_WIDTH)));
typedef __typeof__((Vec){0} < (Vec){0}) VecTest;

INLINE VecBits vec_bits(Vec x) { return (VecBits)x; }
INLINE Vec vec_from_bits(VecBits x) { return (Vec)x; }
INLINE Vec vec_choose(VecTest test, Vec a, Vec b) { return (Vec)(((VecTest)a & test) | ((VecTest)b & ~test)); }
INLINE double vec_lane(Vec x, int k) { return x[k]; }
#else
typedef double Vec;
typedef uint64_t VecBits;
typedef int VecTest;

INLINE VecBits vec_bits(Vec x) {
    VecBits bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}
INLINE Vec vec_from_bits(VecBits bits) {
    Vec x;
    memcpy(&x, &bits, sizeof x);
    return x;
}
INLINE Vec vec_choose(VecTest test, Vec a, Vec b) { return test ? a : b; }
INLINE double vec_lane(Vec x, int k) {
    (void)k;
    return x;
}
#endif

INLINE Vec vec_load(const double *from) {
    Vec x;
    memcpy(&x, from, sizeof x);
    return x;
}
INLINE void vec_store(double *to, Vec x) { memcpy(to, &x, sizeof x); }
INLINE Vec vec_of(double x) { return x - (Vec){0}; }
INLINE Vec vec_abs(Vec x) { return vec_from_bits(vec_bits(x) << 1 >> 1); }
INLINE Vec vec_copysign(Vec x, Vec sign) { return vec_from_bits(vec_bits(vec_abs(x)) | vec_bits(sign) >> 63 << 63); }

#if VEC_WIDTH == 8
INLINE Vec vec_mul_add(Vec a, Vec b, Vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE Vec vec_sqrt(Vec x) { return _mm512_sqrt_pd(x); }
#elif VEC_WIDTH == 4
INLINE Vec vec_mul_add(Vec a, Vec b, Vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE Vec vec_sqrt(Vec x) { return _mm256_sqrt_pd(x); }
#elif VEC_WIDTH == 2
INLINE Vec vec_mul_add(Vec a, Vec b, Vec c) { return (Vec)vfmaq_f64((float64x2_t)c, (float64x2_t)a, (float64x2_t)b); }
INLINE Vec vec_sqrt(Vec x) { return (Vec)vsqrtq_f64((float64x2_t)x); }
#else
INLINE Vec vec_mul_add(Vec a, Vec b, Vec c) { return mul_add(a, b, c); }
INLINE Vec vec_sqrt(Vec x) { return sqrt(x); }
#endif

INLINE double vec_sum(Vec x) {
    double total = vec_lane(x, 0);
    for (int k = 1; k < VEC_WIDTH; k++) total += vec_lane(x, k);
    return total;
}

/* Four doubles, whatever the width. */
#if VEC_WIDTH > 2
typedef __m256d Quad;
INLINE Quad quad_load(const double *from) { return _mm256_loadu_pd(from); }
INLINE void quad_store(double *to, Quad x) { _mm256_storeu_pd(to, x); }
INLINE Quad quad_times(Quad x, double factor) { return x * factor; }
INLINE Quad quad_less(Quad total, double a, Quad b) { return _mm256_fnmadd_pd(_mm256_set1_pd(a), b, total); }
INLINE Quad quad_mul_add(Quad a, Quad b, Quad c) { return _mm256_fmadd_pd(a, b, c); }
INLINE Quad quad_of(double a, double b, double c, double d) { return (Quad){a, b, c, d}; }
INLINE double quad_lane(Quad q, int k) { return q[k]; }

#if VEC_WIDTH == 8
INLINE Vec load_twice(const double *four) { return _mm512_broadcast_f64x4(quad_load(four)); }

/* Two of the four, each four times. */
INLINE Vec spread_half(Quad q, int half) {
    const int a = 2 * half, b = a + 1;
    return _mm512_permutexvar_pd(_mm512_set_epi64(b, b, b, b, a, a, a, a), _mm512_castpd256_pd512(q));
}
#endif

/* The sum of each of four. */
INLINE Quad quad_sums(const Quad *q) {
    const Quad first = _mm256_unpacklo_pd(q[0], q[1]) + _mm256_unpackhi_pd(q[0], q[1]);
    const Quad second = _mm256_unpacklo_pd(q[2], q[3]) + _mm256_unpackhi_pd(q[2], q[3]);
    return _mm256_blend_pd(first, second, 12) + _mm256_permute2f128_pd(first, second, 0x21);
}
#else
enum { QUAD_VECTORS = 4 / VEC_WIDTH };
typedef struct {
    Vec part[QUAD_VECTORS];
} Quad;

INLINE Quad quad_load(const double *from) {
    Quad q;
    memcpy(&q, from, sizeof q);
    return q;
}
INLINE void quad_store(double *to, Quad q) { memcpy(to, &q, sizeof q); }
INLINE Quad quad_of(double a, double b, double c, double d) { return quad_load((const double[]){a, b, c, d}); }
INLINE double quad_lane(Quad q, int k) { return vec_lane(q.part[k / VEC_WIDTH], k % VEC_WIDTH); }
INLINE Quad quad_times(Quad q, double factor) {
    for (int v = 0; v < QUAD_VECTORS; v++) q.part[v] *= factor;
    return q;
}
INLINE Quad quad_mul_add(Quad a, Quad b, Quad c) {
    for (int v = 0; v < QUAD_VECTORS; v++) c.part[v] = vec_mul_add(a.part[v], b.part[v], c.part[v]);
    return c;
}
INLINE Quad quad_less(Quad total, double a, Quad b) { return quad_mul_add(quad_of(-a, -a, -a, -a), b, total); }
INLINE Quad quad_sums(const Quad *q) {
    double sums[4];
    for (int k = 0; k < 4; k++)
        sums[k] = (quad_lane(q[k], 0) + quad_lane(q[k], 1)) + (quad_lane(q[k], 2) + quad_lane(q[k], 3));
    return quad_load(sums);
}
#endif
