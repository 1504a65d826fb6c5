/* Loops over arrays, written so that they vectorise. */

/* These two keep their first argument unless the second clearly wins, so a NaN counts only there. */
INLINE double smaller(double a, double b) { return b < a ? b : a; }
INLINE double larger(double a, double b) { return b > a ? b : a; }
INLINE double clamp(double x, double least, double most) { return smaller(larger(x, least), most); }
INLINE int fewer(int a, int b) { return b < a ? b : a; }
INLINE int more(int a, int b) { return b > a ? b : a; }
INLINE int round_up(int count, int unit) { return (count + unit - 1) / unit * unit; }

static void copy(double *to, const double *from, int count) { memcpy(to, from, sizeof(double) * (size_t)count); }

static void clear(double *x, int count) { memset(x, 0, sizeof(double) * (size_t)count); }

static void add_multiple(double *restrict y, const double *restrict x, double factor, int count) {
    for (int i = 0; i < count; i++) y[i] += factor * x[i];
}

static double dot(const double *x, const double *y, int count) {
    Vec even = vec_of(0), odd = vec_of(0);
    int i = 0;
    for (; i + 2 * VEC_WIDTH <= count; i += 2 * VEC_WIDTH) {
        even = vec_mul_add(vec_load(x + i), vec_load(y + i), even);
        odd = vec_mul_add(vec_load(x + i + VEC_WIDTH), vec_load(y + i + VEC_WIDTH), odd);
    }
    double total = vec_sum(even + odd);
    for (; i < count; i++) total = mul_add(x[i], y[i], total);
    return total;
}

static double sum_of_sizes(const double *x, int count) {
    Vec sums = vec_of(0);
    int i = 0;
    for (; i + VEC_WIDTH <= count; i += VEC_WIDTH) sums += vec_abs(vec_load(x + i));
    double total = vec_sum(sums);
    for (; i < count; i++) total += fabs(x[i]);
    return total;
}

/* The bits of positive numbers sort as the numbers do, with NaN above infinity. So their maximum never drops one. */
typedef int64_t Bits;

INLINE Bits bits_of(double x) {
    Bits bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

INLINE double from_bits(Bits bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

INLINE Bits raised(Bits top, double x) {
    const Bits size = bits_of(x) & INT64_MAX;
    return size > top ? size : top;
}

/* The greater size, or NaN if either is. */
INLINE double worse(double a, double b) { return from_bits(raised(raised(0, a), b)); }

/* The infinity norm, or NaN. */
static double largest(const double *x, int count) {
    Bits top = 0;
    for (int i = 0; i < count; i++) top = raised(top, x[i]);
    return from_bits(top);
}

static double largest_product(const double *x, const double *y, int count) {
    Bits top = 0;
    for (int i = 0; i < count; i++) top = raised(top, x[i] * y[i]);
    return from_bits(top);
}

/* The multiple of the step at which the first of these positive numbers vanishes, and 1e9 at most. */
static double way_to_zero(const double *x, const double *step, int count) {
    Bits top = bits_of(1e-9);
    for (int i = 0; i < count; i++) {
        const Bits rate = bits_of(-step[i] / x[i]);
        top = rate > top ? rate : top;
    }
    return 1 / from_bits(top);
}

/* From the sum of the exponents and the product of what is left. NaN unless all are positive and finite. */
static double sum_of_logs(const double *x, int count) {
    enum { MOST_FACTORS = 1000 }; /* below 2, whose product is still finite */
    const Bits fraction = ((Bits)1 << 52) - 1;
    double total = 0;
    int64_t exponents = 0, usable = 0;
    for (int i = 0; i < count; i++) {
        exponents += (int64_t)((uint64_t)bits_of(x[i]) >> 52) - 1023;
        usable += (x[i] > 0) & (x[i] < HUGE_VAL);
    }
    for (int i = 0; i < count;) {
        const int end = fewer(i + MOST_FACTORS, count);
        Vec products = vec_of(1);
        double product = 1;
        for (; i + VEC_WIDTH <= end; i += VEC_WIDTH)
            products *= vec_from_bits((vec_bits(vec_load(x + i)) & (uint64_t)fraction) | (uint64_t)bits_of(1));
        for (; i < end; i++) product *= from_bits((bits_of(x[i]) & fraction) | bits_of(1));
        for (int k = 0; k < VEC_WIDTH; k++) product *= vec_lane(products, k);
        total += log(product);
    }
    return usable == count ? total + (double)exponents * log(2) : NAN;
}
