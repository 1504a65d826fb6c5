/* What each operation of a problem means, and its slopes. The numbers are those of codegen/opcodes.py. */

/* clang-format off */
enum {
    OP_MUL_ADD = 1, OP_MUL_SUB, OP_SUB_MUL, OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_ATAN2, OP_POW, OP_HYPOT, OP_COPYSIGN,
    OP_FMIN, OP_FMAX, OP_LT, OP_LE, OP_EQ, OP_NE, OP_AND, OP_OR, OP_IF_ELSE_ZERO, OP_NEG, OP_SIN, OP_COS, OP_TAN,
    OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH, OP_ATANH, OP_EXP, OP_EXPM1, OP_LOG,
    OP_LOG1P, OP_SQRT, OP_ERF, OP_FABS, OP_SIGN, OP_NOT, OP_FAST_SIN, OP_FAST_COS, OP_FAST_EXP, OP_FAST_TANH,
    OP_FAST_ATAN, OP_FAST_ATAN2, OP_LOCATE, OP_FETCH, OP_CONSTANT, OP_LOAD, OP_INPUT, OP_STORE, OP_PRODUCT,
    OP_FAST_PRODUCT, OP_CALL, OP_PART
};
/* clang-format on */

static double sign_of(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

/* Those from OP_DIV to OP_NOT, as CasADi does them. */
static double apply(int op, double a, double b) {
    switch (op) {
    case OP_DIV: return a / b;
    case OP_ATAN2: return atan2(a, b);
    case OP_POW: return pow(a, b);
    case OP_HYPOT: return hypot(a, b);
    case OP_COPYSIGN: return copysign(a, b);
    case OP_FMIN: return a < b || isnan(b) ? a : b;
    case OP_FMAX: return a > b || isnan(b) ? a : b;
    case OP_LT: return a < b;
    case OP_LE: return a <= b;
    case OP_EQ: return a == b;
    case OP_NE: return a != b;
    case OP_AND: return a != 0 && b != 0;
    case OP_OR: return a != 0 || b != 0;
    case OP_IF_ELSE_ZERO: return a != 0 ? b : 0;
    case OP_NEG: return -a;
    case OP_SIN: return sin(a);
    case OP_COS: return cos(a);
    case OP_TAN: return tan(a);
    case OP_ASIN: return asin(a);
    case OP_ACOS: return acos(a);
    case OP_ATAN: return atan(a);
    case OP_SINH: return sinh(a);
    case OP_COSH: return cosh(a);
    case OP_TANH: return tanh(a);
    case OP_ASINH: return asinh(a);
    case OP_ACOSH: return acosh(a);
    case OP_ATANH: return atanh(a);
    case OP_EXP: return exp(a);
    case OP_EXPM1: return expm1(a);
    case OP_LOG: return log(a);
    case OP_LOG1P: return log1p(a);
    case OP_SQRT: return sqrt(a);
    case OP_ERF: return erf(a);
    case OP_FABS: return fabs(a);
    case OP_SIGN: return sign_of(a);
    default: return a == 0;
    }
}

/* Of f = op(a, b), in a. At a kink it is CasADi's. */
static double first_slope(int op, double f, double a, double b) {
    switch (op) {
    case OP_DIV: return 1 / b;
    case OP_ATAN2: return b / (a * a + b * b);
    case OP_POW: return b * pow(a, b - 1);
    case OP_HYPOT: return a / f;
    case OP_COPYSIGN: return sign_of(a) * copysign(1, b);
    case OP_FMIN:
    case OP_FMAX: return a == b ? 0.5 : isnan(a) || isnan(b) ? (double)NAN : f == a;
    case OP_NEG: return -1;
    case OP_SIN: return cos(a);
    case OP_COS: return -sin(a);
    case OP_TAN: return 1 + f * f;
    case OP_ASIN: return 1 / sqrt(1 - a * a);
    case OP_ACOS: return -1 / sqrt(1 - a * a);
    case OP_ATAN: return 1 / (1 + a * a);
    case OP_SINH: return cosh(a);
    case OP_COSH: return sinh(a);
    case OP_TANH: return 1 - f * f;
    case OP_ASINH: return 1 / sqrt(1 + a * a);
    case OP_ACOSH: return 1 / sqrt((a - 1) * (a + 1));
    case OP_ATANH: return 1 / (1 - a * a);
    case OP_EXP: return f;
    case OP_EXPM1: return exp(a);
    case OP_LOG: return 1 / a;
    case OP_LOG1P: return 1 / (1 + a);
    case OP_SQRT: return 0.5 / f;
    case OP_ERF: return 1.1283791670955126 * exp(-a * a); /* 2 / sqrt(pi) */
    default: return sign_of(a);
    }
}

/* And in b. */
static double second_slope(int op, double f, double a, double b) {
    switch (op) {
    case OP_DIV: return -f / b;
    case OP_ATAN2: return -a / (a * a + b * b);
    case OP_POW: return f * log(a);
    default: return first_slope(op, f, b, a); /* the rest are symmetric */
    }
}

/* The last cell whose lower edge is at most x, or else the first. */
static int locate(const double *edges, int count, double x) {
    int cell = 0;
    for (int cells = count - 1; cells > 1; cells -= cells / 2) cell += edges[cell + cells / 2] <= x ? cells / 2 : 0;
    return cell;
}
