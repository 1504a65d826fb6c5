/* The whole solver is this one translation unit. It has no names outside it but the functions of myproblem.h. */

#include <float.h>

/* The certificate depends on NaN, and on each operation being rounded as it is written. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "Compile without -ffast-math, -Ofast and -ffinite-math-only."
#endif
#if DBL_MANT_DIG != 53 || (defined(FLT_EVAL_METHOD) && (FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2))
#error "This needs 64-bit doubles without excess precision. On 32-bit x86, compile with -msse2 -mfpmath=sse."
#endif
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=off", "no-math-errno", "no-trapping-math")
#if defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) && (defined(__AVX2__) || defined(__aarch64__))
#pragma GCC push_options
#pragma GCC optimize("O3") /* for the core's loops, which it leaves to the compiler to vectorise */
#define HAS_PUSHED_OPTIONS
#endif
#elif defined(_MSC_VER) && !defined(__clang__)
#pragma fp_contract(off)
#else
#pragma STDC FP_CONTRACT OFF
#endif

#ifdef __GNUC__
#define TABLE static const __attribute__((aligned(TABLE_ALIGNMENT)))
double sqrt(double x) __attribute__((const)); /* so that it need not set errno, and vectorises */
#else
#define TABLE static const
#endif
#if defined(__AVX2__) || defined(__aarch64__)
#define TABLE_ALIGNMENT 64
#else
#define TABLE_ALIGNMENT 8
#endif

#include "myproblem.h"

#define LISCO_API static
#include "core/lisco.inc"

#ifdef HAS_PUSHED_OPTIONS
#pragma GCC pop_options
#endif

#include "generated.h"
#include "functions.inc"

#include "attempts.h"
#include "tables.inc"

#include "interface.inc"
