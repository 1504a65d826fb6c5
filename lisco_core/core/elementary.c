/* The sine, cosine, exponential, tanh and arctangent of a vector. They may differ from the C library's in the last two
 * bits.
 *
 * codegen/render_llvm.py writes the same operations in the same order.
 */

/* Adding this rounds a double to a whole number, and leaves that number in the lowest bits. */
static const double ROUNDER = 0x1.8p52;
static const double LARGEST_ANGLE = 1e5; /* beyond it, the C library does the work */

/* The reciprocal of a period, and the period in parts. All but the last are short, so their multiples are exact. */
static const double HALF_PI[] = {0.6366197723675814, 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21};
static const double LOG_2[] = {1.4426950408889634, 0.6931471803691238, 1.9082149292705877e-10};

/* Taylor's series after their first terms. In the ranges below, what they leave out is below 1e-17. */
static const double SINE[] = {-1 / 6.0,        1 / 120.0,        -1 / 5040.0,          1 / 362880.0,
                              -1 / 39916800.0, 1 / 6227020800.0, -1 / 1307674368000.0, 1 / 355687428096000.0};
static const double COSINE[] = {-1 / 2.0,       1 / 24.0,        -1 / 720.0,         1 / 40320.0,
                                -1 / 3628800.0, 1 / 479001600.0, -1 / 87178291200.0, 1 / 20922789888000.0};
static const double EXPONENTIAL[] = {1 / 2.0,       1 / 6.0,        1 / 24.0,        1 / 120.0,
                                     1 / 720.0,     1 / 5040.0,     1 / 40320.0,     1 / 362880.0,
                                     1 / 3628800.0, 1 / 39916800.0, 1 / 479001600.0, 1 / 6227020800.0};
static const double ARCTANGENT[] = {-1 / 3.0,  1 / 5.0,   -1 / 7.0,  1 / 9.0,   -1 / 11.0, 1 / 13.0,  -1 / 15.0,
                                    1 / 17.0,  -1 / 19.0, 1 / 21.0,  -1 / 23.0, 1 / 25.0,  -1 / 27.0, 1 / 29.0,
                                    -1 / 31.0, 1 / 33.0,  -1 / 35.0, 1 / 37.0,  -1 / 39.0, 1 / 41.0};
static const double QUARTER_PI = 0.7853981633974483, TAN_EIGHTH_PI = 0.41421356237309503;

/* Polynomials by Estrin's scheme, in which the terms do not wait for each other. */
INLINE Vec four_terms(const double *c, Vec x) {
    const Vec low = vec_mul_add(vec_of(c[1]), x, vec_of(c[0])), high = vec_mul_add(vec_of(c[3]), x, vec_of(c[2]));
    return vec_mul_add(high, x * x, low);
}

INLINE Vec eight_terms(const double *c, Vec x) {
    return vec_mul_add(four_terms(c + 4, x), (x * x) * (x * x), four_terms(c, x));
}

INLINE Vec twelve_terms(const double *c, Vec x) {
    const Vec fourth = (x * x) * (x * x);
    return vec_mul_add(four_terms(c + 8, x), fourth * fourth, eight_terms(c, x));
}

INLINE Vec twenty_terms(const double *c, Vec x) {
    const Vec fourth = (x * x) * (x * x), eighth = fourth * fourth;
    const Vec sixteen = vec_mul_add(eight_terms(c + 8, x), eighth, eight_terms(c, x));
    return vec_mul_add(four_terms(c + 16, x), eighth * eighth, sixteen);
}

/* What is left of x after the nearest whole number of periods. `shifted` is that number plus the rounder. */
INLINE Vec reduce(Vec x, const double *period, int parts, Vec *shifted) {
    *shifted = vec_mul_add(x, vec_of(period[0]), vec_of(ROUNDER));
    for (int k = 1; k <= parts; k++) x = vec_mul_add(-(*shifted - ROUNDER), vec_of(period[k]), x);
    return x;
}

INLINE Vec two_to(Vec shifted) { return vec_from_bits((vec_bits(shifted) + 1023) << 52); }

/* q, for exp(x) = 2^k (1 + q). */
INLINE Vec near_expm1(Vec x, Vec *shifted) {
    const Vec rest = reduce(x, LOG_2, 2, shifted);
    return vec_mul_add(rest * rest, twelve_terms(EXPONENTIAL, rest), rest);
}

/* 2^k is applied in two halves, since it may be out of range where the result is not. */
INLINE Vec vec_exp(Vec x) {
    Vec shifted;
    const Vec q = near_expm1(vec_choose(x > 710.0, vec_of(710), vec_choose(x < -746.0, vec_of(-746), x)), &shifted);
    const Vec half = vec_mul_add(shifted - ROUNDER, vec_of(0.5), vec_of(ROUNDER));
    return vec_mul_add(q, two_to(half), two_to(half)) * two_to(shifted - (half - ROUNDER));
}

/* e / (e + 2) with e = expm1(2 |x|), which cancels nothing. */
INLINE Vec vec_tanh(Vec x) {
    Vec shifted;
    const Vec q = near_expm1(vec_choose(vec_abs(x) > 20.0, vec_of(20), vec_abs(x)) * 2.0, &shifted);
    const Vec e = vec_mul_add(q, two_to(shifted), two_to(shifted) - 1.0);
    return vec_copysign(e / (e + 2.0), x);
}

/* The sine, or with `quarter_turns` 1 the cosine, of an angle that is not too large. */
INLINE Vec vec_wave(Vec x, uint64_t quarter_turns) {
    Vec shifted;
    const Vec rest = reduce(x, HALF_PI, 3, &shifted), square = rest * rest;
    const Vec odd = vec_mul_add(rest * square, eight_terms(SINE, square), rest);
    const Vec even = vec_mul_add(square, eight_terms(COSINE, square), vec_of(1));
    const VecBits quadrant = vec_bits(shifted) + quarter_turns;
    return vec_from_bits(vec_bits(vec_choose((quadrant & 1) != 0, even, odd)) ^ quadrant >> 1 << 63);
}

/* By the tangent of the angle from the nearest axis or diagonal. It is NaN where both y and x are infinite. */
INLINE Vec vec_atan2(Vec y, Vec x) {
    const Vec scale = vec_choose(vec_abs(x) > 1.0, vec_of(0.5), vec_of(0x1p60)); /* away from the ends of the range */
    const Vec up = vec_abs(y) * scale, across = vec_abs(x) * scale;
    const VecTest is_flat = up <= across * TAN_EIGHTH_PI, is_steep = across < up * TAN_EIGHTH_PI;
    const Vec rise = vec_choose(is_flat, up, vec_choose(is_steep, -across, up - across));
    const Vec run = vec_choose(is_flat, across, vec_choose(is_steep, up, up + across));
    const Vec nearest = vec_choose(is_flat, vec_of(0), vec_choose(is_steep, vec_of(2), vec_of(1))) * QUARTER_PI;
    const Vec t = vec_choose(rise != 0.0, rise / run, rise), square = t * t;
    const Vec angle = nearest + vec_mul_add(t * square, twenty_terms(ARCTANGENT, square), t);
    return vec_copysign(vec_choose(vec_copysign(vec_of(1), x) < 0.0, 4 * QUARTER_PI - angle, angle), y);
}
