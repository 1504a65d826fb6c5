/* The networks' layers, in 16-bit integers.
 *
 * A product with one vector waits for the cache, and a processor multiplies twice as many such integers at a time as
 * floats. Each row of a matrix, and the vector, are scaled to a length at which no sum can leave 32 bits. The result is
 * good to about 1e-4 of its terms, and does not depend on the order in which they are added.
 */

enum {
    LAYER_PANEL = 32,      /* outputs whose weights lie together, for two inputs side by side */
    ROUNDED_LENGTH = 32000 /* of the vector */
};

/* The products of a panel with that many pairs of inputs. */
INLINE void multiply_pairs(const int16_t *panel, const int16_t *x, int pairs, int32_t *sums) {
#if VEC_WIDTH > 1
#if VEC_WIDTH == 8
    typedef __m512i Words;
#define ADD_PAIR(total, weights, pair) _mm512_add_epi32(total, _mm512_madd_epi16(weights, _mm512_set1_epi32(pair)))
#elif VEC_WIDTH == 4
    typedef __m256i Words;
#define ADD_PAIR(total, weights, pair) _mm256_add_epi32(total, _mm256_madd_epi16(weights, _mm256_set1_epi32(pair)))
#else
    typedef int32x4_t Words;
#define HALVES(words) vreinterpretq_s16_s32(words)
#define ADD_PAIR(total, weights, pair)                                                                                 \
    vaddq_s32(total, vpaddq_s32(vmull_s16(vget_low_s16(HALVES(weights)), vget_low_s16(HALVES(vdupq_n_s32(pair)))),     \
                                vmull_high_s16(HALVES(weights), HALVES(vdupq_n_s32(pair)))))
#endif
    enum { COUNT = LAYER_PANEL * sizeof(int32_t) / sizeof(Words) };
    Words totals[COUNT];
    for (int v = 0; v < COUNT; v++) totals[v] = (Words){0};
    for (int k = 0; k < pairs; k++, x += 2, panel += 2 * LAYER_PANEL) {
        int32_t pair;
        memcpy(&pair, x, sizeof pair);
        for (int v = 0; v < COUNT; v++) {
            Words weights;
            memcpy(&weights, panel + v * (2 * LAYER_PANEL / COUNT), sizeof weights);
            totals[v] = ADD_PAIR(totals[v], weights, pair);
        }
    }
    for (int v = 0; v < COUNT; v++) memcpy(sums + v * (LAYER_PANEL / COUNT), totals + v, sizeof(Words));
#else
    uint32_t totals[LAYER_PANEL] = {0}; /* unsigned, as an input that is not finite may make them wrap */
    for (int k = 0; k < pairs; k++, x += 2, panel += 2 * LAYER_PANEL)
        for (int i = 0; i < LAYER_PANEL; i++)
            totals[i] += (uint32_t)((int32_t)panel[2 * i] * x[0]) + (uint32_t)((int32_t)panel[2 * i + 1] * x[1]);
    memcpy(sums, totals, sizeof totals);
#endif
}

static void round_input(Lane *lane, const float *x, int count) {
    enum { SUMS = 16 }; /* kept apart, so that they vectorise */
    float squares[SUMS] = {1e-30f}, total = 0;
    int i = 0;
    for (; i + SUMS <= count; i += SUMS)
        for (int k = 0; k < SUMS; k++) squares[k] += x[i + k] * x[i + k];
    for (; i < count; i++) total += x[i] * x[i];
    for (int k = 0; k < 4; k++) total += (squares[k] + squares[k + 4]) + (squares[k + 8] + squares[k + 12]);
    lane->rounded_unit = sqrtf(total) * (1.0f / ROUNDED_LENGTH);
    const float gain = 1 / lane->rounded_unit;
    int16_t *rounded = lane->rounded;
    for (i = 0; i < count; i++) {
        const float shifted = x[i] * gain + 0x1.8p23f; /* leaves the nearest whole number in the lowest bits */
        uint32_t bits;
        memcpy(&bits, &shifted, sizeof bits);
        rounded[i] = (int16_t)bits;
    }
}

/* Add the layer's product to a vector of each lane. They take each panel in turn, while it is in the cache. */
static void add_layer(const lisco_layer *layer, Lane *const *lanes, int count, int from, int to) {
    const int pairs = (layer->inputs + 1) / 2;
    for (int k = 0; k < count; k++) round_input(lanes[k], lanes[k]->floats[from], layer->inputs);
    for (int first = 0; first < layer->outputs; first += LAYER_PANEL)
        for (int k = 0; k < count; k++) {
            int32_t sums[LAYER_PANEL];
            multiply_pairs(layer->weights + (ptrdiff_t)2 * first * pairs, lanes[k]->rounded, pairs, sums);
            const float unit = lanes[k]->rounded_unit, *scales = layer->scales + first;
            float *restrict y = lanes[k]->floats[to] + first;
            for (int i = 0; i < LAYER_PANEL; i++) y[i] += (float)sums[i] * (scales[i] * unit);
        }
}

static void apply_layer(const lisco_layer *layer, Lane *const *lanes, int count, int from, int to) {
    for (int k = 0; k < count; k++) memcpy(lanes[k]->floats[to], layer->biases, sizeof(float) * (size_t)layer->outputs);
    add_layer(layer, lanes, count, from, to);
}

/* x Phi(x), with erf from Abramowitz and Stegun 7.1.28, which needs no exponential. */
static void apply_gelu(float *x, int count) {
    static const float SERIES[] = {0.0002765672f, 0.0001520143f, 0.0092705272f, 0.0422820123f, 0.0705230784f, 1};
    for (int i = 0; i < count; i++) {
        const float size = fabsf(x[i]), t = size * 0.70710678f;
        float s = 0.0000430638f;
        UNROLL
        for (int k = 0; k < 6; k++) s = FUSES ? fmaf(s, t, SERIES[k]) : s * t + SERIES[k];
        UNROLL
        for (int k = 0; k < 4; k++) s *= s; /* which may overflow, to no harm */
        x[i] = 0.5f * ((x[i] + size) - size / s);
    }
}

/* Run a perceptron on each lane's features. Returns which of its first two vectors holds the result. */
static int run_perceptron(const lisco_perceptron *network, Lane *const *lanes, int count) {
    for (int d = 0; d < network->depth; d++) {
        apply_layer(network->layers + d, lanes, count, d % 2, 1 - d % 2);
        for (int k = 0; k < count && d + 1 < network->depth; k++)
            apply_gelu(lanes[k]->floats[1 - d % 2], network->layers[d].outputs);
    }
    return network->depth % 2;
}
